//! Typed access to a TOML document, in the file's order and with the line in every error.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::quoted;
use crate::{Error, Result, toml_error};

pub(super) struct Document<'a> {
    origin: &'a str,
    root: DeTable<'a>,
    line_ends: Vec<usize>,
}

/// A value, and the key that it or its list stands under.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub key: &'a str,
    value: &'a DeValue<'a>,
    offset: usize,
    document: &'a Document<'a>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, origin: &'a str) -> Result<Self> {
        let root = DeTable::parse(text).map_err(|e| toml_error::explain(&e, text, origin))?;
        Ok(Self {
            origin,
            root: root.into_inner(),
            line_ends: text.match_indices('\n').map(|(end, _)| end).collect(),
        })
    }

    pub fn root(&self) -> Vec<Entry<'_>> {
        entries(self, &self.root)
    }
}

fn entries<'a>(document: &'a Document<'a>, table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
    let entries = table.iter().map(|(key, value)| Entry {
        key: key.get_ref(),
        value: value.get_ref(),
        offset: key.span().start,
        document,
    });
    let mut entries: Vec<_> = entries.collect();
    entries.sort_by_key(|entry| entry.offset);
    entries
}

impl<'a> Entry<'a> {
    pub fn line(&self) -> usize {
        let line_ends = &self.document.line_ends;
        line_ends.partition_point(|&end| end < self.offset) + 1
    }

    pub fn locate(&self, error: Error) -> Error {
        error.within(format!("{}, line {}", self.document.origin, self.line()))
    }

    pub fn error(&self, message: impl Into<String>) -> Error {
        self.locate(Error::bad(message))
    }

    pub fn table(&self) -> Result<Vec<Entry<'a>>> {
        match self.value {
            DeValue::Table(table) => Ok(entries(self.document, table)),
            _ => Err(self.expected(&format!("a table, under the heading [{}]", self.key))),
        }
    }

    /// Text without stray spaces. Bare digits count, so that nodes can be named 1, 2 and 3.
    pub fn text(&self) -> Result<&'a str> {
        match self.value {
            DeValue::String(text) => Ok(text.trim()),
            DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str()),
            _ => Err(self.expected("text in quotes")),
        }
    }

    /// A whole number, in quotes or not.
    pub fn number(&self, min: usize, max: usize) -> Result<usize> {
        let number = self.text().ok().and_then(|digits| digits.parse().ok());
        number
            .filter(|number| (min..=max).contains(number))
            .ok_or_else(|| self.expected(&format!("a whole number from {min} to {max}")))
    }

    /// The items of a list. A lone string is a list of one.
    pub fn list(&self) -> Result<Vec<Entry<'a>>> {
        let item = |item: &'a Spanned<DeValue<'a>>| Entry {
            value: item.get_ref(),
            offset: item.span().start,
            ..*self
        };
        match self.value {
            DeValue::Array(items) => Ok(items.iter().map(item).collect()),
            DeValue::String(text) if !text.trim().contains([',', ' ']) => Ok(vec![*self]),
            _ => Err(self.expected("a list, such as [\"a\", \"b\"]")),
        }
    }

    fn expected(&self, kind: &str) -> Error {
        let hint = match self.value {
            DeValue::Table(_) => "; a name with a dot needs quotes, as in \"a.b\" = ...",
            _ => "",
        };
        self.error(format!("{} must be {kind}{hint}", quoted(self.key)))
    }
}
