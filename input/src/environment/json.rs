//! The JSON parser. It also takes comments and trailing commas, as settings files have them.

use std::mem;

use super::node::{MAX_MEMBERS, Member, Node, check_distinct};
use super::{Batch, Value, append, is_blank};
use crate::limits::MAX_JSON_DEPTH;
use crate::{Error, Result};

/// The members of the one object that the text must be.
pub(super) fn parse(batch: &Batch) -> Result<Vec<Member>> {
    let rest = skip_blanks(batch.text);
    let mut parser = Parser {
        batch,
        rest,
        member_count: 0,
    };
    if !parser.rest.starts_with('{') {
        return Err(parser.error(
            "expected one JSON object, {\"NAME\": \"value\"}, or lines of NAME=value \
             without [sections]",
        ));
    }
    let members = parser.object(1)?;
    if !skip_blanks(parser.rest).is_empty() {
        parser.rest = skip_blanks(parser.rest);
        return Err(parser.error("text follows the closing brace; keep one object in the file"));
    }
    Ok(members)
}

/// Skips space and comments. An unclosed comment stays, for the caller to stumble on.
pub(super) fn skip_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(is_blank);
        if text.starts_with('#') || text.starts_with("//") {
            text = text.split_once('\n').map_or("", |(_, rest)| rest);
        } else if let Some((_, rest)) = text.strip_prefix("/*").and_then(|t| t.split_once("*/")) {
            text = rest;
        } else {
            return text;
        }
    }
}

struct Parser<'b, 'a> {
    batch: &'b Batch<'a>,
    rest: &'a str,
    member_count: usize,
}

impl<'a> Parser<'_, 'a> {
    fn object(&mut self, depth: usize) -> Result<Vec<Member>> {
        let mut members = Vec::new();
        self.items('}', depth, |parser| {
            parser.member_count += 1;
            if parser.member_count > MAX_MEMBERS {
                return Err(parser.error(&format!("more than {MAX_MEMBERS} keys; split the file")));
            }
            let offset = parser.offset();
            let key = String::from_utf8_lossy(&parser.key()?.0).into_owned();
            let node = match parser.rest.chars().next() {
                Some('{') => Node::Map(parser.object(depth + 1)?),
                Some('"') => Node::Scalar(parser.string()?.0),
                first => {
                    let mut value = Value::default();
                    parser.copy(&mut value, depth + 1)?;
                    match first {
                        Some('[') => Node::List(value),
                        Some('n') => Node::Null,
                        _ => Node::Scalar(value),
                    }
                }
            };
            members.push(Member {
                key,
                offset,
                node,
                is_bare: false,
            });
            Ok(())
        })?;
        check_distinct(self.batch, &members).map(|()| members)
    }

    /// Appends the next value's tokens as they are written, without the space between them.
    fn copy(&mut self, out: &mut Value, depth: usize) -> Result<()> {
        let (open, close) = match self.rest.chars().next() {
            Some('[') => (b'[', b']'),
            Some('{') => (b'{', b'}'),
            first => {
                let token = match first {
                    Some('"') => self.string()?.1,
                    _ => self.scalar()?,
                };
                append(out, token.as_bytes());
                return Ok(());
            }
        };
        append(out, &[open]);
        let mut separator = "";
        self.items(close.into(), depth, |parser| {
            append(out, mem::replace(&mut separator, ",").as_bytes());
            if open == b'{' {
                append(out, parser.key()?.1.as_bytes());
                append(out, b":");
            }
            parser.copy(out, depth + 1)
        })?;
        append(out, &[close]);
        Ok(())
    }

    /// Reads from an opening bracket to `close`, calling `item` at the start of each item.
    fn items(
        &mut self,
        close: char,
        depth: usize,
        mut item: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if depth > MAX_JSON_DEPTH {
            return Err(self.error(&format!(
                "the JSON is nested more than {MAX_JSON_DEPTH} deep; flatten it"
            )));
        }
        self.rest = &self.rest[1..];
        while !self.take(close) {
            item(self)?;
            if !self.take(',') && !self.rest.starts_with(close) {
                return Err(self.unexpected(&format!(
                    "expected ',' or '{close}'; add one, or write a quote inside text as \\\""
                )));
            }
        }
        Ok(())
    }

    /// A key, as [`Self::string`] gives it, and its colon.
    fn key(&mut self) -> Result<(Value, &'a str)> {
        if self.rest.starts_with(|c: char| c.is_ascii_digit()) {
            return Err(self.error(
                "expected a key in double quotes; a number with a comma in it needs quotes too",
            ));
        }
        if !self.rest.starts_with('"') {
            return Err(self.unexpected("expected a key; put it in straight double quotes"));
        }
        let key = self.string()?;
        if !self.take(':') {
            return Err(self.unexpected("expected ':' after the key; add it"));
        }
        self.rest = skip_blanks(self.rest);
        Ok(key)
    }

    /// A string's content, and its token as written.
    fn string(&mut self) -> Result<(Value, &'a str)> {
        let mut value = Value::default();
        let mut rest = &self.rest[1..];
        loop {
            let end = rest.find(|c| matches!(c, '"' | '\\' | '\0'..='\x08' | '\n'..='\x1f'));
            let (part, special) = rest.split_at(end.unwrap_or(rest.len()));
            append(&mut value, part.as_bytes());
            if let Some(after) = special.strip_prefix('"') {
                let token = &self.rest[..self.rest.len() - after.len()];
                self.rest = after;
                return Ok((value, token));
            }
            let escape = special.strip_prefix('\\').ok_or_else(|| {
                self.error(
                    "the text is not closed on its line, or holds a control character; \
                     add the quote, and write a line break as \\n",
                )
            })?;
            let (character, after) = unescape(escape).ok_or_else(|| {
                self.error("a backslash starts no valid escape; write a plain one as \\\\")
            })?;
            append(&mut value, character.encode_utf8(&mut [0; 4]).as_bytes());
            rest = after;
        }
    }

    fn scalar(&mut self) -> Result<&'a str> {
        let in_token = |c: char| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.');
        let end = self.rest.find(|c| !in_token(c));
        let (token, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        if !matches!(token, "true" | "false" | "null") && !is_number(token) {
            return Err(self.unexpected("expected a value; put text in straight double quotes"));
        }
        self.rest = rest;
        Ok(token)
    }

    /// Moves to the next token, and past it if it is `expected`.
    fn take(&mut self, expected: char) -> bool {
        self.rest = skip_blanks(self.rest);
        let after = self.rest.strip_prefix(expected);
        self.rest = after.unwrap_or(self.rest);
        after.is_some()
    }

    fn offset(&self) -> usize {
        self.batch.text.len() - self.rest.len()
    }

    fn error(&self, cause: &str) -> Error {
        self.batch.error(self.offset(), cause)
    }

    fn unexpected(&self, cause: &str) -> Error {
        if self.rest.is_empty() {
            let last = self.batch.text.trim_end().len();
            let cause = "the JSON ends too early; check that the file is whole";
            return self.batch.error(last, cause);
        }
        self.error(cause)
    }
}

/// The character that an escape stands for, given the text after its backslash.
fn unescape(text: &str) -> Option<(char, &str)> {
    let (letter, rest) = text.split_at_checked(1)?;
    let character = match letter {
        "\"" => '"',
        "\\" => '\\',
        "/" => '/',
        "b" => '\x08',
        "f" => '\x0c',
        "n" => '\n',
        "r" => '\r',
        "t" => '\t',
        "u" => {
            let (first, rest) = code_unit(rest)?;
            if let Some(character) = char::from_u32(first.into()) {
                return Some((character, rest));
            }
            let (second, rest) = code_unit(rest.strip_prefix("\\u")?)?;
            return Some((char::decode_utf16([first, second]).next()?.ok()?, rest));
        }
        _ => return None,
    };
    Some((character, rest))
}

fn code_unit(text: &str) -> Option<(u16, &str)> {
    let (digits, rest) = text.split_at_checked(4)?;
    let unit = u16::from_str_radix(digits, 16).ok()?;
    (!digits.starts_with('+')).then_some((unit, rest))
}

/// Leading zeros pass: digits are kept as written, so `007` has one meaning.
pub(super) fn is_number(token: &str) -> bool {
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let token = token.strip_prefix('-').unwrap_or(token);
    let (mantissa, exponent) = token.split_once(['e', 'E']).unwrap_or((token, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    let exponent = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    digits(whole) && digits(fraction) && digits(exponent)
}
