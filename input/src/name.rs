//! Names of secrets, and of clusters and their members.

use std::fmt;
use std::str::FromStr;

use unicode_normalization::UnicodeNormalization;

use crate::error::quoted;
use crate::limits::{MAX_COMPONENT_BYTES, MAX_IDENTIFIER_BYTES, MAX_NAME_BYTES};
use crate::{Error, Result};

/// A secret's name in composed Unicode (NFC): a relative path that cannot leave its folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SecretName(String);

impl SecretName {
    /// Composes and checks a name. Spaces, any script and a leading dash are fine.
    ///
    /// # Errors
    /// If it is too long, holds a control character, or has an empty, `.` or `..` component.
    pub fn parse(text: &str) -> Result<Self> {
        Self::checked(text)
            .map_err(|cause| Error::bad(format!("{} cannot name a secret: {cause}", quoted(text))))
    }

    /// As [`Self::parse`], with a cause that does not quote the text.
    pub(crate) fn checked(text: &str) -> std::result::Result<Self, String> {
        let name: String = if text.is_ascii() {
            text.to_owned()
        } else {
            text.nfc().take(MAX_NAME_BYTES + 1).collect()
        };
        if name.len() > MAX_NAME_BYTES {
            return Err(format!(
                "it is longer than {MAX_NAME_BYTES} bytes; shorten it"
            ));
        }
        if let Some(control) = name.chars().find(|&c| is_control(c)) {
            let code = u32::from(control);
            return Err(format!(
                "it holds the control character U+{code:04X}; remove that"
            ));
        }
        if name.is_empty() {
            return Err("it is empty; give a name such as db/password".to_owned());
        }
        name.split('/').try_for_each(check_component)?;
        Ok(Self(name))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name as owned text.
    pub fn into_string(self) -> String {
        self.0
    }
}

impl fmt::Display for SecretName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for SecretName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

/// Reads the leading components of names: composed, without a trailing slash, possibly empty.
///
/// # Errors
/// If no [`SecretName`] can start with these components.
pub fn parse_prefix(text: &str) -> Result<String> {
    match text.trim_end_matches('/') {
        "" => Ok(String::new()),
        prefix => SecretName::parse(prefix).map(SecretName::into_string),
    }
}

/// Splits `USER[/NAME]`. `alice/` is the same as `alice`.
///
/// # Errors
/// If either part is not a valid name. For `USER/PREFIX/`, drop the trailing slash first.
pub fn split_user(text: &str) -> Result<(String, Option<SecretName>)> {
    let (user, name) = text.split_once('/').unwrap_or((text, ""));
    if user.is_empty() {
        return Err(Error::bad(format!(
            "{} names no user; write USER/NAME, such as alice/db/password",
            quoted(text)
        )));
    }
    check_identifier("user", user)?;
    let name = (!name.is_empty()).then(|| SecretName::parse(name));
    Ok((user.to_owned(), name.transpose()?))
}

/// Checks the name of a cluster, node, user, writer or admin; `kind` says which, for the message.
///
/// # Errors
/// Unless it is 1 to 63 ASCII letters, digits and `-_.`, starting with neither a dot nor a dash.
/// These names become folder names and segments of a certificate's URI.
pub fn check_identifier(kind: &str, name: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let remedy = if name.is_empty() {
        "give it at least one letter or digit".to_owned()
    } else if !name.bytes().all(allowed) {
        "use only ASCII letters, digits, '-', '_' and '.'".to_owned()
    } else if name.starts_with(['.', '-']) {
        "start it with a letter or a digit".to_owned()
    } else if name.len() > MAX_IDENTIFIER_BYTES {
        format!("shorten it to {MAX_IDENTIFIER_BYTES} characters")
    } else {
        return Ok(());
    };
    Err(Error::bad(format!(
        "{} is not a valid {kind} name; {remedy}",
        quoted(name)
    )))
}

fn check_component(component: &str) -> std::result::Result<(), String> {
    match component {
        "" => Err("it has a leading, trailing or doubled slash; remove that".to_owned()),
        "." | ".." => Err("it has . or .. as a component; spell the name out".to_owned()),
        _ if component.len() > MAX_COMPONENT_BYTES => Err(format!(
            "a component is longer than a file name's {MAX_COMPONENT_BYTES} bytes; shorten it"
        )),
        _ => Ok(()),
    }
}

/// Also line separators and direction overrides, which make a listing show another name.
fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
