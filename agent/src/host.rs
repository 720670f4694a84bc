//! Which names a request may give as `Host`.
//!
//! A web page can have its own name resolve to 127.0.0.1, and the browser then lets it read what is
//! served there. The request still carries the page's name, and is refused for that.

use crate::endpoint::Address;
use http::uri::Authority;
use std::net::IpAddr;

pub struct Hosts {
    /// No browser reaches a Unix socket, and its clients make up a name.
    any: bool,
    names: Vec<String>,
}

impl Hosts {
    pub fn new(address: &Address, names: &[String]) -> Self {
        Self {
            any: matches!(address, Address::Unix(_)),
            names: names
                .iter()
                .map(|name| name.trim().into())
                .chain(["localhost".into()])
                .collect(),
        }
    }

    /// `is_certified` says whether the listener's certificate is for a name or an address.
    pub fn allow(&self, header: &[u8], is_certified: impl Fn(&str) -> bool) -> bool {
        let is_own = |authority: Authority| {
            let host = authority.host().trim_matches(['[', ']']);
            let host = host.strip_suffix('.').unwrap_or(host);
            host.parse::<IpAddr>()
                .is_ok_and(|address| address.to_canonical().is_loopback())
                || self
                    .names
                    .iter()
                    .any(|name| name.eq_ignore_ascii_case(host))
                || is_certified(host)
        };
        self.any || !header.contains(&b'@') && Authority::try_from(header).is_ok_and(is_own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_passes_only_if_it_is_the_agents_own() {
        let hosts = Hosts::new(&Address::parse("127.0.0.1:1").unwrap(), &["vault".into()]);
        let allows = |header: &str| hosts.allow(header.as_bytes(), |name| name == "agent.test");
        for header in [
            "localhost",
            "LOCALHOST.:8200",
            "127.0.0.1:8200",
            "[::1]:1",
            "vault:1",
            "agent.test:1",
        ] {
            assert!(allows(header), "{header}");
        }
        for header in [
            "",
            "page.test",
            "localhost.page.test",
            "127.0.0.1.page.test:1",
            "page.test@localhost",
            "192.0.2.1",
            "0.0.0.0:1",
        ] {
            assert!(!allows(header), "{header}");
        }
    }
}
