//! From the path and query of a request to Vault's KV version 2 API, to the name that it is about.

use percent_encoding::percent_decode_str;

use crate::{Error, Result, SecretName};

/// What a request asks. A name is valid and composed, or empty for the top folder.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Question {
    /// The fields of a secret or a folder: the newest, or those of a version.
    Data(String, Option<u64>),
    Metadata(String),
    /// What is directly inside a folder.
    List(String),
}

impl Question {
    /// `is_list` says that the method was `LIST`. `None` if the path is no route of the `mount`.
    ///
    /// # Errors
    /// If no secret can have that name, or the query is malformed. The message quotes neither.
    pub fn parse(mount: &str, path: &str, query: &str, is_list: bool) -> Result<Option<Self>> {
        let path = percent_decode_str(path).decode_utf8();
        let path = path.map_err(|_| Error::bad("the path is not UTF-8; encode it as that"))?;
        let inside = path
            .strip_prefix("/v1/")
            .and_then(|rest| rest.strip_prefix(mount)?.strip_prefix('/'));
        let Some((route @ ("data" | "metadata"), name)) =
            inside.map(|rest| rest.split_once('/').unwrap_or((rest, "")))
        else {
            return Ok(None);
        };
        let name = match name.trim_matches('/') {
            "" => String::new(),
            name => SecretName::checked(name)
                .map_err(|cause| Error::bad(format!("the path cannot name a secret: {cause}")))?
                .into_string(),
        };
        let is_list = is_list || parameter(query, "list")?.map_or(Ok(false), boolean)?;
        Ok(match (route, is_list) {
            ("data", true) => None,
            ("data", false) => Some(Self::Data(name, version(query)?)),
            (_, true) => Some(Self::List(name)),
            (_, false) => Some(Self::Metadata(name)),
        })
    }

    pub fn name(&self) -> &str {
        let (Self::Data(name, _) | Self::Metadata(name) | Self::List(name)) = self;
        name
    }
}

/// A parameter that is given twice could be meant either way.
fn parameter<'a>(query: &'a str, key: &str) -> Result<Option<&'a str>> {
    let pairs = query
        .split('&')
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut values = pairs
        .filter(|pair| percent_decode_str(pair.0).eq(key.bytes()))
        .map(|pair| pair.1);
    let first = values.next();
    match values.all(|other| Some(other) == first) {
        true => Ok(first.filter(|value| !value.is_empty())),
        false => Err(Error::bad(format!(
            "the query gives `{key}` twice; keep one"
        ))),
    }
}

fn boolean(text: &str) -> Result<bool> {
    match &*text.to_ascii_lowercase() {
        "true" | "t" | "1" => Ok(true),
        "false" | "f" | "0" => Ok(false),
        _ => Err(Error::bad("`list` must be true or false")),
    }
}

fn version(query: &str) -> Result<Option<u64>> {
    let number = parameter(query, "version")?
        .map(str::parse::<u64>)
        .transpose();
    let number =
        number.map_err(|_| Error::bad("`version` must be a number, or 0 for the newest"))?;
    Ok(number.filter(|&number| number > 0))
}

#[cfg(test)]
mod tests {
    use super::Question::{self, Data, List, Metadata};

    fn ask(target: &str) -> Result<Option<Question>, String> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Question::parse("secret", path, query, false).map_err(|error| error.to_string())
    }

    #[test]
    fn each_spelling_of_a_client_gives_its_question() {
        for (target, question) in [
            ("data/app/db", Data("app/db".into(), None)),
            ("data/app/?version=0", Data("app".into(), None)),
            ("data//app?x=1&version=3", Data("app".into(), Some(3))),
            (
                "data/a%20b+c%2Fe%CC%81%252F",
                Data("a b+c/é%2F".into(), None),
            ),
            ("data", Data(String::new(), None)),
            ("metadata/app?list=false", Metadata("app".into())),
            ("metadata/app/?list=True", List("app".into())),
            ("metadata?list=true", List(String::new())),
        ] {
            assert_eq!(
                ask(&format!("/v1/secret/{target}")),
                Ok(Some(question)),
                "{target}"
            );
        }
        let listed = Question::parse("kv", "/v1/kv/metadata/", "", true).unwrap();
        assert_eq!(listed, Some(List(String::new())));
    }

    #[test]
    fn other_routes_are_none_and_bad_names_are_refused_unquoted() {
        for target in [
            "/",
            "/v1/secret/app",
            "/v1/secrets/data/a",
            "/v1/secret/database",
            "/v1/secret/data/a?list=1",
        ] {
            assert_eq!(ask(target), Ok(None), "{target}");
        }
        for target in [
            "CANARY/../b",
            "CANARY/%2e%2e",
            "CANARY//b",
            "CANARY%00",
            "CANARY%ff",
            "a?version=CANARY",
            "a?version=-1",
            "a?version=1&version=2",
        ] {
            let refusal = ask(&format!("/v1/secret/data/{target}")).unwrap_err();
            assert!(!refusal.contains("CANARY"), "{refusal}");
        }
    }
}
