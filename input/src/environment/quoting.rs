//! The value after the `=` of a `.env` line, in each way that tools quote one.

use super::{Value, append, is_blank};

const UNCLOSED: &str = "the quote that opens this value is never closed; add the closing one";
const CONTINUED: Remark = Remark::Warning(
    "the line ends in a backslash, which a shell would join to the next line; it is stored as typed, so if they belong together, make them one line",
);
const SPACES: [char; 2] = [' ', '\t'];

/// A cause and its remedy, if it cannot be read.
type Parsed<'a> = Result<Reading<'a>, &'static str>;

pub(super) struct Reading<'a> {
    pub value: Value,
    /// Where the value has a `$` that a shell would expand.
    pub dollars: Vec<usize>,
    pub remark: Option<Remark>,
    /// The text after it.
    pub rest: &'a str,
}

#[derive(Clone, Copy)]
pub(super) enum Remark {
    Note(&'static str),
    Warning(&'static str),
}

impl<'a> Reading<'a> {
    fn new(value: Value, rest: &'a str) -> Self {
        Self {
            value,
            dollars: Vec::new(),
            remark: None,
            rest,
        }
    }

    fn noted(self, note: &'static str) -> Self {
        Self {
            remark: Some(Remark::Note(note)),
            ..self
        }
    }

    fn is_whole(&self) -> bool {
        ends_line(self.rest)
    }

    /// Appends text in which a shell would expand variables.
    fn push_open(&mut self, text: &str) {
        let start = self.value.len();
        self.dollars
            .extend(text.match_indices('$').map(|(at, _)| start + at));
        append(&mut self.value, text.as_bytes());
    }
}

pub(super) fn split_line(text: &str) -> (&str, &str) {
    text.split_at(text.find('\n').unwrap_or(text.len()))
}

/// Whether nothing but a comment follows a value on its line.
pub(super) fn ends_line(rest: &str) -> bool {
    let trailer = split_line(rest).0;
    let comment = trailer.trim_start_matches(is_blank);
    comment.is_empty() || comment.starts_with('#') && comment.len() < trailer.len()
}

pub(super) fn read(text: &str) -> Parsed<'_> {
    let start = text.trim_start_matches(SPACES);
    if start.starts_with('\'') {
        return single_quoted(start);
    } else if let Some(inside) = start.strip_prefix('"') {
        return double_quoted(inside);
    }
    // A password may start so too, and is then unlikely to end as such a quote does.
    let quoted = match (start.strip_prefix("$'"), start.strip_prefix('`')) {
        (Some(inside), _) => dollar_quoted(inside)?,
        (_, Some(inside)) => inside.split_once('`').map(|(value, rest)| {
            Reading::new(value.as_bytes().to_vec().into(), rest).noted(match value.contains('\n') {
                true => "the value runs over several lines to the next backtick, as Node's dotenv reads it; to keep a backtick, put the value in single quotes",
                false => "the backticks are taken as quotes, as Node's dotenv does, and nothing is run; to keep them, put the value in single quotes",
            })
        }),
        _ => None,
    };
    quoted
        .filter(Reading::is_whole)
        .map_or_else(|| unquoted(text), Ok)
}

fn unquoted(text: &str) -> Parsed<'_> {
    let (line, rest) = split_line(text);
    let mut hashes = line.match_indices('#').map(|(offset, _)| offset);
    let comment = hashes.find(|&offset| line[..offset].ends_with(SPACES));
    let value = line[..comment.unwrap_or(line.len())].trim_matches(SPACES);
    if value.starts_with(['“', '”', '„', '‘', '’']) {
        return Err("the value starts with a curly quote; put straight quotes around it");
    }
    if value.starts_with(is_blank) || value.ends_with(is_blank) {
        return Err(
            "the value starts or ends with a non-breaking or invisible space; \
                    remove that, or put the value in quotes to keep it",
        );
    }
    if value.contains('\r') {
        return Err("the file mixes kinds of line ends; save it with LF or CRLF");
    }
    let mut reading = Reading::new(Value::default(), rest);
    reading.push_open(value);
    reading.dollars.retain(|&at| !value[..at].ends_with('\\'));
    let is_escape = |pair: &[u8]| pair[0] == b'\\' && b" !\"#$&'()*;<>?[]^`{|}~".contains(&pair[1]);
    if comment.is_none() && value.ends_with('\\') {
        reading.remark = Some(CONTINUED);
    } else if value.as_bytes().windows(2).any(is_escape) {
        reading = reading.noted("the backslashes are kept, although a shell would drop them; quotes around the value leave no doubt");
    }
    Ok(reading)
}

/// As a shell reads it, if that makes sense. Otherwise as python-dotenv and godotenv do.
fn single_quoted(text: &str) -> Parsed<'_> {
    let literal = literally_quoted(text);
    if literal
        .as_ref()
        .is_ok_and(|reading| reading.is_whole() && !reading.value.ends_with(b"\\"))
    {
        return literal;
    }
    match (
        literal,
        with_escaped_apostrophes(&text[1..]).filter(Reading::is_whole),
    ) {
        (Ok(literal), Some(escaped)) if literal.is_whole() => {
            let ends_on_its_line = escaped.rest.len() >= split_line(literal.rest).1.len();
            Ok(match ends_on_its_line {
                true => literal.noted("the value is taken to end in its backslash, although python-dotenv would read otherwise; double quotes leave no doubt"),
                false => literal,
            })
        }
        (_, Some(escaped)) => Ok(escaped),
        (literal, None) => literal,
    }
}

/// Literal text, but for the ways in which shells' own output leaves the quotes and comes back.
///
/// `'it''s'` is not among them: a shell would drop the apostrophe that its writer meant.
fn literally_quoted(mut rest: &str) -> Parsed<'_> {
    let mut value = Value::default();
    while let Some(inside) = rest.strip_prefix('\'') {
        let (part, after) = inside.split_once('\'').ok_or(UNCLOSED)?;
        append(&mut value, part.as_bytes());
        rest = after;
        let mut resumes = part.ends_with('\r') && rest.starts_with("'\n");
        while let Some(after) = rest.strip_prefix("\\'").or(rest.strip_prefix("\"'\"")) {
            append(&mut value, b"'");
            (rest, resumes) = (after, true);
        }
        if !resumes {
            break;
        }
    }
    Ok(Reading::new(value, rest))
}

fn with_escaped_apostrophes(mut rest: &str) -> Option<Reading<'_>> {
    let (mut value, mut has_double) = (Value::default(), false);
    loop {
        let (part, special) = rest.split_at(rest.find(['\'', '\\'])?);
        append(&mut value, part.as_bytes());
        let (byte, length) = match special.as_bytes() {
            [b'\'', ..] => {
                let reading = Reading::new(value, &special[1..]);
                return Some(match has_double {
                    true => reading.noted("two backslashes are taken for one, as python-dotenv does; double quotes leave no doubt"),
                    false => reading,
                });
            }
            [_, byte @ (b'\'' | b'\\'), ..] => (*byte, 2),
            _ => (b'\\', 1),
        };
        has_double |= (byte, length) == (b'\\', 2);
        append(&mut value, &[byte]);
        rest = &special[length..];
    }
}

fn double_quoted(inside: &str) -> Parsed<'_> {
    // Beside other backslashes that escape nothing, as in a pattern, this one does not either.
    match with_escapes(inside, b"\\\"$`!")? {
        (reading, Backslashes { bang: true, plain: false, .. }) => Ok(reading.noted(
            "\\! is taken for !, as Heroku and godotenv write it, although a shell would keep the backslash; single quotes keep it",
        )),
        // "C:\Users\nina" is a path, and reading its \n as a line break would corrupt it.
        (_, Backslashes { escape: true, plain: true, .. }) => Err(
            "some backslashes in the value look like escapes and others do not; \
                    use single quotes to keep them all, or double each plain one",
        ),
        (_, Backslashes { bang: true, .. }) => Ok(with_escapes(inside, b"\\\"$`")?.0),
        (reading, _) => Ok(reading),
    }
}

/// The kinds that a value has.
#[derive(Default)]
struct Backslashes {
    escape: bool,
    plain: bool,
    bang: bool,
}

/// After a backslash, each of `themselves` stands for itself.
fn with_escapes<'a>(
    mut rest: &'a str,
    themselves: &[u8],
) -> Result<(Reading<'a>, Backslashes), &'static str> {
    let (mut reading, mut found) = (Reading::new(Value::default(), ""), Backslashes::default());
    loop {
        let (part, special) = rest.split_at(rest.find(['"', '\\']).ok_or(UNCLOSED)?);
        reading.push_open(part);
        let (byte, length) = match special.as_bytes() {
            [b'"', ..] => {
                return Ok((
                    Reading {
                        rest: &special[1..],
                        ..reading
                    },
                    found,
                ));
            }
            [_, b'n', ..] => (b'\n', 2),
            [_, b'r', ..] => (b'\r', 2),
            [_, b't', ..] => (b'\t', 2),
            [_, byte, ..] if themselves.contains(byte) => (*byte, 2),
            _ => (b'\\', 1),
        };
        found.plain |= length == 1;
        found.escape |= length == 2 && b"\n\r\t\\".contains(&byte);
        found.bang |= byte == b'!';
        if special.starts_with("\\\n") {
            reading.remark = Some(CONTINUED);
        }
        append(&mut reading.value, &[byte]);
        rest = &special[length..];
    }
}

/// bash's `$'...'`, which it writes on one line. `None` if it is not closed there.
fn dollar_quoted(text: &str) -> Result<Option<Reading<'_>>, &'static str> {
    let (mut value, mut rest) = (Value::default(), text);
    while let Some(special) = rest
        .find(['\'', '\\', '\n'])
        .filter(|&at| !rest[at..].starts_with('\n'))
    {
        append(&mut value, &rest.as_bytes()[..special]);
        let (is_end, after) = (rest[special..].starts_with('\''), &rest[special + 1..]);
        if is_end && ends_line(after) && value.contains(&0) {
            return Err(
                "the value holds a NUL, at which bash would cut it off; store it with `dmuss put`",
            );
        } else if is_end {
            return Ok(Some(Reading::new(value, after)));
        }
        rest = &after[bash_escape(after, &mut value)..];
    }
    Ok(None)
}

/// Appends what the text after a backslash stands for, and gives how many of its bytes that took.
fn bash_escape(text: &str, value: &mut Value) -> usize {
    // The number in up to `most` digits after `skip` bytes, and where it ends.
    let number = |skip: usize, most: usize, radix: u32| {
        let count = text[skip..]
            .chars()
            .take(most)
            .take_while(|c| c.is_digit(radix))
            .count();
        Some((
            u32::from_str_radix(&text[skip..skip + count], radix).ok()?,
            skip + count,
        ))
    };
    let byte = match *text.as_bytes() {
        [letter, ..]
            if let Some(at) = b"abeEfnrtv\\'\"?".iter().position(|&known| known == letter) =>
        {
            Some((b"\x07\x08\x1b\x1b\x0c\n\r\t\x0b\\'\"?"[at].into(), 1))
        }
        [b'0'..=b'7', ..] => number(0, 3, 8),
        [b'x', ..] => number(1, 2, 16),
        [b'c', b'?', ..] => Some((0x7f, 2)),
        [b'c', b'\\', b'\\', ..] => Some((0x1c, 3)),
        [b'c', letter @ b' '..=b'~', ..] if letter != b'\'' && letter != b'\\' => {
            Some(((letter & 0x1f).into(), 2))
        }
        [letter @ (b'u' | b'U'), ..] => {
            let found = number(1, if letter == b'u' { 4 } else { 8 }, 16);
            if let Some((character, length)) =
                found.and_then(|(code, length)| Some((char::from_u32(code)?, length)))
            {
                append(value, character.encode_utf8(&mut [0; 4]).as_bytes());
                return length;
            }
            None
        }
        _ => None,
    };
    let (byte, length) = byte.unwrap_or((b'\\'.into(), 0));
    append(value, &[byte as u8]);
    length
}
