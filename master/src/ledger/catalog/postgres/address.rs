//! A connection string, as a URL or as `key=value` pairs, and what it asks of TLS.
//!
//! tokio-postgres knows few of libpq's TLS options, and falls back to plaintext by default. So those
//! options are taken out here, and the library parses the rest. The string may hold a password, so
//! no message repeats any of its values.

use super::tls::{Check, Tls};
use dmuss_input::limits::CALL_TIME;
use dmuss_proto::{Error, Result};
use std::collections::BTreeMap;
use std::path::Path;
use tokio_postgres::config::{Config, Host, SslMode};

const TLS_OPTIONS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

/// Where a PostgreSQL server is, and how it is recognized.
pub struct Address {
    pub(super) config: Config,
    pub(super) tls: Tls,
}

impl Address {
    /// Relative paths start from `folder`, the master's.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let is_url = text.starts_with("postgres://") || text.starts_with("postgresql://");
        let split = if is_url { split_url } else { split_pairs };
        let (rest, options) = split(text).ok_or_else(malformed)?;
        let mut config: Config = rest.parse().map_err(refusal)?;
        if config.get_hosts().is_empty() {
            // The library makes no TLS connection without a name to check.
            for address in config.get_hostaddrs().to_vec() {
                config.host(address.to_string());
            }
        }
        if config.get_hosts().is_empty() {
            return Err(malformed());
        }

        let mode = options.get("sslmode").map_or("require", String::as_str);
        let over_tcp = !config.get_hostaddrs().is_empty()
            || (config.get_hosts().iter()).any(|host| matches!(host, Host::Tcp(_)));
        config.ssl_mode(match mode {
            "disable" => SslMode::Disable,
            "allow" | "prefer" | "require" | "verify-ca" | "verify-full" if over_tcp => {
                SslMode::Require
            }
            "allow" | "prefer" | "require" | "verify-ca" | "verify-full" => SslMode::Disable,
            _ => {
                return Err(Error::bad_input(
                    "the catalog's sslmode must be verify-full, verify-ca, require, prefer, allow or disable",
                ));
            }
        });
        config.connect_timeout(CALL_TIME);
        let tls = tls(&options, folder)?;
        Ok(Self { config, tls })
    }

    pub fn check_files(&self) -> Result<()> {
        self.tls.config().map(drop)
    }
}

fn tls(options: &Options, folder: &Path) -> Result<Tls> {
    let file = |option| Some(folder.join(options.get(option).filter(|path| !path.is_empty())?));
    let says = |option, word| options.get(option).is_some_and(|value| value == word);
    if says("sslrootcert", "system") {
        return Err(Error::bad_input(
            "sslrootcert=system is not supported; name the system's bundle, such as sslrootcert=/etc/ssl/certs/ca-certificates.crt",
        ));
    }
    let client = match (file("sslcert"), file("sslkey")) {
        (Some(certificate), Some(key)) => Some((certificate, key)),
        (None, None) => None,
        _ => {
            return Err(Error::bad_input(
                "the catalog URL must give both sslcert and sslkey, or neither",
            ));
        }
    };
    Ok(Tls {
        folder: folder.into(),
        authority: file("sslrootcert"),
        check: match says("sslmode", "verify-ca") {
            true => Check::Issuer,
            false => Check::IssuerAndName,
        },
        client,
    })
}

/// The options in [`TLS_OPTIONS`]. As in libpq, the last mention of each counts.
type Options = BTreeMap<&'static str, String>;

fn tls_option(key: &str) -> Option<&'static str> {
    TLS_OPTIONS.into_iter().find(|option| *option == key)
}

/// Finds the query where the library does: a password before the first `@` may hold a `?`.
fn split_url(url: &str) -> Option<(String, Options)> {
    let host = url.find('@').unwrap_or(0);
    let Some(query) = url[host..].find('?').map(|at| host + at + 1) else {
        return Some((url.into(), Options::new()));
    };
    let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8();
    let (mut others, mut options) = (Vec::new(), Options::new());
    for pair in url[query..].split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=')?;
        match tls_option(&decode(key).ok()?) {
            Some(option) => _ = options.insert(option, decode(value).ok()?.into()),
            None => others.push(pair),
        }
    }
    Some((url[..query].to_owned() + &others.join("&"), options))
}

fn split_pairs(mut text: &str) -> Option<(String, Options)> {
    let (mut others, mut options) = (Vec::new(), Options::new());
    while !text.trim().is_empty() {
        let (key, after_key) = text.split_once('=')?;
        let (value, after_value) = take_value(after_key.trim_start())?;
        match tls_option(key.trim()) {
            Some(option) => _ = options.insert(option, value),
            None => others.push(&text[..text.len() - after_value.len()]),
        }
        text = after_value;
    }
    Some((others.join(" "), options))
}

/// A value in single quotes or up to the next space, without its backslashes, and what follows it.
fn take_value(text: &str) -> Option<(String, &str)> {
    let quoted = text.strip_prefix('\'');
    let (mut chars, mut value) = (quoted.unwrap_or(text).chars(), String::new());
    loop {
        match (chars.next(), quoted) {
            (Some('\\'), _) => value.extend(chars.next()),
            (None, Some(_)) => return None,
            (None, None) | (Some('\''), Some(_)) => break,
            (Some(space), None) if space.is_whitespace() => break,
            (Some(other), _) => value.push(other),
        }
    }
    Some((value, chars.as_str()))
}

fn malformed() -> Error {
    Error::bad_input("the catalog URL must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE")
}

/// Names the option at fault, unless that could be a piece of a password.
fn refusal(error: tokio_postgres::Error) -> Error {
    let cause = std::error::Error::source(&error).map(ToString::to_string);
    let cause = cause.unwrap_or_default();
    let option = |after| {
        let name = cause.strip_prefix(after)?.strip_suffix('`')?;
        let plain = name.chars().all(|c| c.is_ascii_lowercase() || c == '_');
        plain.then_some(name)
    };
    if let Some(name) = option("unknown option `") {
        let supported = TLS_OPTIONS.join(", ");
        Error::bad_input(format!(
            "the catalog URL has the option {name}, which dmuss does not support; leave it out (for TLS there are {supported})"
        ))
    } else if let Some(name) = option("invalid value for option `") {
        Error::bad_input(format!("the catalog URL has a {name} that is not valid"))
    } else {
        malformed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Address> {
        Address::parse(text, Path::new("/master"))
    }

    #[test]
    fn only_sslmode_disable_allows_plaintext_over_tcp() {
        let urls = [
            "postgres://u@db/d?",
            "postgresql://u@[::1]:5/d?",
            "postgres:///d?host=db&",
            "postgres:///d?hostaddr=127.0.0.1&",
            "postgres://%2Frun/d?hostaddr=127.0.0.1&",
            "postgres://%2Frun,db/d?",
            "postgres://u:a?sslmode=disable&@db/d?",
            "postgres://db/d?application_name=sslmode=disable&",
        ];
        let pairs = [
            "host=db ",
            "hostaddr=127.0.0.1 ",
            "host=/run hostaddr=::1 ",
            "host=/run,db ",
            "host=db password='a sslmode=disable' ",
            r"host=db password=a\ sslmode=disable ",
        ];
        for start in urls.into_iter().chain(pairs) {
            let mode = |end: &str| {
                let address = parse(&format!("{start}{end}"));
                address.unwrap().config.get_ssl_mode()
            };
            assert_eq!(mode(""), SslMode::Require, "{start}");
            for word in ["allow", "prefer", "require", "verify-ca", "verify-full"] {
                let given = format!("sslmode={word}");
                assert_eq!(mode(&given), SslMode::Require, "{start}{given}");
            }
            assert_eq!(mode("sslmode=disable"), SslMode::Disable, "{start}");
        }
        let twice = parse("postgres://db?sslmode=disable&ssl%6Dode=prefer").unwrap();
        assert_eq!(twice.config.get_ssl_mode(), SslMode::Require);
    }

    #[test]
    fn a_unix_socket_takes_no_tls_whatever_the_mode() {
        for text in ["postgres://%2Frun/d", "host=/run sslmode=verify-full"] {
            assert_eq!(parse(text).unwrap().config.get_ssl_mode(), SslMode::Disable);
        }
    }

    #[test]
    fn tls_options_are_taken_out_and_the_rest_is_left_alone() {
        for text in [
            "postgres://u:sslmode=verify-ca@db/d?sslrootcert=my%20ca.pem&sslcert=/c&application_name=a&sslkey=k",
            r"host=db sslrootcert = 'my ca.pem'password=sslmode=verify-ca sslcert=/c application_name=a sslkey=\k",
        ] {
            let Address { config, tls } = parse(text).unwrap();
            assert_eq!(config.get_password().unwrap(), b"sslmode=verify-ca");
            assert_eq!(config.get_application_name(), Some("a"));
            assert_eq!(tls.authority, Some("/master/my ca.pem".into()));
            assert_eq!(tls.client, Some(("/c".into(), "/master/k".into())));
            assert_eq!(tls.check, Check::IssuerAndName);
        }
    }

    #[test]
    fn a_refusal_names_its_cause_and_never_the_password() {
        for (text, cause) in [
            ("postgres://u:S3cret@db?sslcrl=x", "the option sslcrl"),
            ("postgres://u:S3cret@db?sslmode=on", "sslmode must be"),
            ("postgres://u:S3cret@db?sslkey=k", "both sslcert and sslkey"),
            ("postgres://u:S3cret@db?sslrootcert=system", "bundle"),
            ("postgres://u:S3cret@db:port", "a port that is not valid"),
            ("postgres://u:a@b?S3cret=c@db", "must look like"),
            ("host=db password='S3cret", "must look like"),
            ("password=S3cret", "must look like"),
            ("sqlite:S3cret", "must look like"),
            ("", "must look like"),
        ] {
            let said = parse(text).err().unwrap().to_string();
            assert!(said.contains(cause) && !said.contains("S3cret"), "{said}");
        }
    }
}
