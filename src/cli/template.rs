//! Jinja templates with secrets in them. No I/O but through [`Secrets`].

use base64::{Engine, engine::general_purpose::STANDARD};
use dmuss_input::{SecretName, parse_prefix};
use dmuss_proto::{Error, Result, lock, secrecy::Plain};
use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Object, ObjectRepr, ValueKind};
use minijinja::{AutoEscape, Environment, ErrorKind, UndefinedBehavior, Value};
use std::fmt::{self, Write};
use std::sync::{Arc, Mutex};
use zeroize::Zeroizing;

/// Where a template's values come from. Names are valid and composed.
pub trait Secrets: Send + Sync + 'static {
    fn one(&self, name: &str) -> Result<Plain>;

    /// With their whole names. Fails if there are none.
    fn under(&self, prefix: &str) -> Result<Vec<(String, Plain)>>;
}

/// Keeps the first error of our own. The engine's messages may quote a value, and ours never do.
#[derive(Clone, Default)]
struct Cause(Arc<Mutex<Option<Error>>>);

impl Cause {
    fn keep<T>(&self, outcome: Result<T>) -> Result<T, minijinja::Error> {
        outcome.map_err(|error| {
            lock(&self.0).get_or_insert(error);
            ErrorKind::InvalidOperation.into()
        })
    }

    fn check(&self) -> Result<(), minijinja::Error> {
        match *lock(&self.0) {
            Some(_) => Err(ErrorKind::InvalidOperation.into()),
            None => Ok(()),
        }
    }
}

/// `origin` names the template in messages.
pub fn render(template: &str, origin: &str, secrets: impl Secrets) -> Result<Zeroizing<String>> {
    let cause = Cause::default();
    let secrets = Arc::new(Discreet(secrets, template.into()));
    let rendered = environment(secrets, &cause).and_then(|engine| engine.render_str(template, ()));
    let rendered = rendered
        .map(Zeroizing::new)
        .and_then(|text| cause.check().map(|()| text));
    rendered.map_err(|error| {
        let own = lock(&cause.0).take();
        let explained = own.unwrap_or_else(|| {
            Error::bad_input(match (error.kind(), error.detail()) {
                (ErrorKind::UndefinedError, _) => {
                    "a name is not defined; write secret(\"NAME\") for a secret".into()
                }
                (ErrorKind::SyntaxError | ErrorKind::UnknownFunction, Some(detail)) => {
                    format!("{}: {detail}", error.kind())
                }
                (ErrorKind::UnknownFilter, _) => {
                    "unknown filter; those that quote are json, yaml, shell and base64".into()
                }
                (kind, _) => format!("{kind}; check the expression on that line"),
            })
        });
        explained.context(format_args!("{origin}, line {}", error.line().unwrap_or(1)))
    })
}

/// Secrets, and the template that asks for them.
struct Discreet<S>(S, String);

impl<S: Secrets> Discreet<S> {
    /// A name that the template does not spell out may have been made of a value.
    fn ask<T>(&self, name: &str, read: impl FnOnce(&S) -> Result<T>) -> Result<T> {
        read(&self.0).map_err(|error| match error.kind() {
            kind @ (dmuss::ErrorKind::NotFound | dmuss::ErrorKind::BadInput) if !self.1.contains(name) => {
                Error::new(kind, "the name that is put together there gives no secret that a template can take; check it against `dmuss ls`")
            }
            _ => error,
        })
    }
}

fn environment(
    secrets: Arc<Discreet<impl Secrets>>,
    cause: &Cause,
) -> Result<Environment<'static>, minijinja::Error> {
    let mut engine = Environment::new();
    engine.set_syntax(
        SyntaxConfig::builder()
            .keep_trailing_newline(true)
            .build()?,
    );
    engine.set_undefined_behavior(UndefinedBehavior::Strict);
    engine.set_auto_escape_callback(|_| AutoEscape::None);

    let (source, kept) = (secrets.clone(), cause.clone());
    engine.add_function("secret", move |name: &str| {
        let read = source.ask(name, |secrets| {
            secrets.one(SecretName::parse(name)?.as_str())
        });
        kept.keep(read).map(|bytes| value_of(&bytes, &kept))
    });
    let kept = cause.clone();
    engine.add_function("secrets", move |prefix: Option<&str>| {
        let given = prefix.unwrap_or_default();
        kept.keep(secrets.ask(given, |secrets| {
            let prefix = parse_prefix(given)?;
            let pair = |(name, bytes): (String, Plain)| {
                (relative(&prefix, &name).to_owned(), value_of(&bytes, &kept))
            };
            Ok(Value::from_pairs(
                secrets.under(&prefix)?.into_iter().map(pair),
            ))
        }))
    });
    type Filter = fn(&Value) -> Result<String>;
    // What is quoted for JSON is quoted for YAML too, given the escapes that `quote` adds.
    for (name, filter) in [
        ("json", json as Filter),
        ("yaml", json),
        ("shell", shell),
        ("base64", base64),
    ] {
        let kept = cause.clone();
        engine.add_filter(name, move |value: &Value| match value.is_undefined() {
            true => Err(ErrorKind::UndefinedError.into()),
            false => kept.keep(filter(value)),
        });
    }
    let kept = cause.clone();
    engine.set_formatter(move |out, state, value| {
        minijinja::escape_formatter(out, state, value).and_then(|()| kept.check())
    });
    Ok(engine)
}

/// As `export` names it.
fn relative<'a>(prefix: &str, name: &'a str) -> &'a str {
    match &name[prefix.len()..] {
        "" => name.rsplit('/').next().unwrap_or(name),
        rest => rest.trim_start_matches('/'),
    }
}

fn value_of(bytes: &[u8], cause: &Cause) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => Value::from_object(Binary(Plain::copy_of(bytes), cause.clone())),
    }
}

/// A value that is not text. The engine's own bytes would turn into text with replacement
/// characters wherever text is wanted. Here each such attempt fails the whole template.
struct Binary(Plain, Cause);

impl fmt::Debug for Binary {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.keep::<()>(Err(not_text())).ok();
        Ok(())
    }
}

impl Object for Binary {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

fn not_text() -> Error {
    Error::bad_input(
        "a value is not UTF-8 text; write it with `| base64`, or fetch it with `dmuss get`",
    )
}

fn json(value: &Value) -> Result<String> {
    let items = || {
        value
            .try_iter()
            .map_err(|_| Error::bad_input("this cannot be written as JSON or YAML"))
    };
    Ok(match value.kind() {
        ValueKind::None => "null".into(),
        ValueKind::Bool => value.is_true().to_string(),
        ValueKind::Number => value.to_string(),
        ValueKind::String => quote(value.as_str().unwrap_or_default()),
        ValueKind::Map => {
            let member = |key: Value| {
                Ok(format!(
                    "{}: {}",
                    quote(&key.to_string()),
                    json(&value.get_item(&key).unwrap_or_default())?
                ))
            };
            format!(
                "{{{}}}",
                items()?.map(member).collect::<Result<Vec<_>>>()?.join(", ")
            )
        }
        ValueKind::Plain => return Err(not_text()),
        ValueKind::Undefined => return Err(Error::bad_input("a name is not defined")),
        _ => format!(
            "[{}]",
            items()?
                .map(|item| json(&item))
                .collect::<Result<Vec<_>>>()?
                .join(", ")
        ),
    })
}

/// Beyond what JSON must escape, YAML forbids some characters and takes others for line breaks.
fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            '\n' => quoted += "\\n",
            '\0'..' '
            | '\u{7f}'..='\u{9f}'
            | '\u{2028}'
            | '\u{2029}'
            | '\u{feff}'
            | '\u{fffe}'
            | '\u{ffff}' => {
                write!(quoted, "\\u{:04x}", u32::from(character)).ok();
            }
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

fn shell(value: &Value) -> Result<String> {
    match value.to_string() {
        text if text.contains('\0') => Err(Error::bad_input(
            "a value holds a NUL byte, which no shell can; write it with `| base64`",
        )),
        text => Ok(format!("'{}'", text.replace('\'', "'\\''"))),
    }
}

fn base64(value: &Value) -> Result<String> {
    match value.downcast_object_ref::<Binary>() {
        Some(binary) => Ok(STANDARD.encode(&binary.0)),
        None => Ok(STANDARD.encode(value.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AWKWARD: &str = "it's \"$CANARY\" `id` \\ #\r\n\t\u{7f}\u{85}\u{2028}é🔑: -";

    struct Fixed;

    impl Secrets for Fixed {
        fn one(&self, name: &str) -> Result<Plain> {
            match name {
                "app/text" => Ok(Plain::copy_of(AWKWARD.as_bytes())),
                "binary" => Ok(Plain::copy_of(b"CANARY\xff")),
                _ => Err(Error::new(
                    dmuss::ErrorKind::NotFound,
                    format!("there is no secret {name}"),
                )),
            }
        }

        fn under(&self, _: &str) -> Result<Vec<(String, Plain)>> {
            Ok(vec![("app/text".into(), self.one("app/text")?)])
        }
    }

    fn rendered(template: &str) -> String {
        render(template, "t", Fixed).unwrap().to_string()
    }

    #[test]
    fn each_filter_quotes_for_its_reader() {
        assert_eq!(
            rendered("<{{ secret('app/text') }}>\n"),
            format!("<{AWKWARD}>\n")
        );
        let json: serde_json::Value =
            serde_json::from_str(&rendered("{{ [secrets('app/'), 1, true] | json }}")).unwrap();
        assert_eq!(json, serde_json::json!([{"text": AWKWARD}, 1, true]));
        let yaml = rendered("{{ secret('app/text') | yaml }}");
        assert!(
            !yaml.contains(|c: char| c.is_control() || c == '\u{2028}'),
            "{yaml}"
        );
        let script = rendered("printf %s {{ secret('app/text') | shell }}");
        let printed = std::process::Command::new("sh")
            .args(["-c", &script])
            .output()
            .unwrap();
        assert_eq!(printed.stdout, AWKWARD.as_bytes());
        assert_eq!(rendered("{{ secret('binary') | base64 }}"), "Q0FOQVJZ/w==");
    }

    #[test]
    fn an_error_gives_the_line_and_no_value() {
        for (expression, words) in [
            ("secret('typo') | default('')", "no secret typo"),
            ("secrets('app').typo", "not defined"),
            ("password | shell", "not defined"),
            ("secret('binary')", "base64"),
            ("secret('binary') | json", "base64"),
            ("'key=' ~ secret('binary')", "base64"),
            ("[secret('binary')]", "base64"),
            ("secret('binary') | upper | base64", "base64"),
            ("secret('binary') | shell", "base64"),
            ("secret(secret('app/text')[7:13])", "put together"),
            ("secret('app/text') | int", "check the expression"),
            ("secret('app/text') | qoute", "unknown filter"),
            ("secret('a'", "syntax error"),
        ] {
            let error = render(&format!("first\n{{{{ {expression} }}}}"), "t", Fixed)
                .unwrap_err()
                .to_string();
            assert!(
                error.starts_with("t, line 2: ")
                    && error.contains(words)
                    && !error.contains("CANARY"),
                "{expression}: {error}"
            );
        }
    }
}
