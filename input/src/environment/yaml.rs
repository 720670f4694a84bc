//! YAML, from the events of a parser, so that every scalar stays as it is written.

use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};

use super::export::append_json_string;
use super::json::is_number;
use super::node::{MAX_MEMBERS, Member, Node, check_distinct};
use super::wrappers::from_base64;
use super::{Batch, Value, append};
use crate::limits::{MAX_JSON_DEPTH, MAX_TEXT_BYTES};
use crate::{Error, Result};

/// A node, how to spell it inside a list, and what each copy of it costs.
#[derive(Clone)]
struct Parsed {
    node: Node,
    /// It is a scalar that JSON would not quote either.
    is_bare: bool,
    cost: Cost,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    nodes: usize,
    bytes: usize,
    depth: usize,
}

struct Reader<'b, 'a> {
    batch: &'b mut Batch<'a>,
    events: Parser<'a, StrInput<'a>>,
    /// The last event's line, and the offset at which that begins.
    line: (usize, usize),
    anchors: HashMap<usize, Parsed>,
    /// Of all that was read and copied. A few aliases can stand for a great deal.
    spent: Cost,
}

/// The members of the one mapping that the text must be.
pub(super) fn parse(batch: &mut Batch) -> Result<Vec<Member>> {
    let events = Parser::new_from_str(batch.text);
    let mut reader = Reader {
        batch,
        events,
        line: (1, 0),
        anchors: HashMap::new(),
        spent: Cost::default(),
    };
    let mut found = None;
    loop {
        match reader.next()? {
            Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd => {}
            Event::StreamEnd => {
                return found.ok_or_else(|| {
                    reader.error("expected lines of `name: value`, and found none")
                });
            }
            // A document with nothing in it, as after a last `---`.
            Event::Scalar(text, ScalarStyle::Plain, ..) if text.is_empty() => {}
            _ if found.is_some() => {
                return Err(reader.error("a second YAML document begins; import each by itself"));
            }
            event => match reader.node(event, 1)?.node {
                Node::Map(members) => found = Some(members),
                _ => return Err(reader.error("expected lines of `name: value`, or of NAME=value")),
            },
        }
    }
}

impl<'a> Reader<'_, 'a> {
    fn next(&mut self) -> Result<Event<'a>> {
        match self.events.next_event() {
            None => Ok(Event::StreamEnd),
            Some(Ok((event, span))) => {
                self.move_to(span.start.line());
                Ok(event)
            }
            Some(Err(error)) => {
                self.line = (1, 0);
                self.move_to(error.marker().line());
                // Past that mark it quotes from the file.
                let cause = error.info().split(": `").next().unwrap_or_default();
                Err(self.error(&format!("this is not valid YAML ({cause}); check the indentation, and put quotes around a value with special characters")))
            }
        }
    }

    fn move_to(&mut self, line: usize) {
        while self.line.0 < line
            && let Some(length) = self.batch.text[self.line.1..].find('\n')
        {
            self.line = (self.line.0 + 1, self.line.1 + length + 1);
        }
    }

    fn error(&self, cause: &str) -> Error {
        self.batch.error(self.line.1, cause)
    }

    fn spend(&mut self, cost: Cost, depth: usize) -> Result<()> {
        (self.spent.nodes, self.spent.bytes) =
            (self.spent.nodes + cost.nodes, self.spent.bytes + cost.bytes);
        if depth + cost.depth > MAX_JSON_DEPTH + 1 {
            return Err(self.error(&format!(
                "the YAML is nested more than {MAX_JSON_DEPTH} deep; flatten it"
            )));
        } else if self.spent.nodes > MAX_MEMBERS || self.spent.bytes > 2 * MAX_TEXT_BYTES {
            return Err(self.error(
                "with its aliases spelt out, the file is too large; split it, or use fewer",
            ));
        }
        Ok(())
    }

    /// The node that `event` begins.
    fn node(&mut self, event: Event<'a>, depth: usize) -> Result<Parsed> {
        let before = self.spent;
        self.spend(
            Cost {
                nodes: 1,
                ..Cost::default()
            },
            depth,
        )?;
        let (mut parsed, anchor) = match event {
            Event::Alias(anchor) => {
                let cost = self
                    .anchors
                    .get(&anchor)
                    .ok_or_else(|| {
                        self.error("an alias refers to what it is inside of; spell the value out")
                    })?
                    .cost;
                self.spend(cost, depth)?;
                return Ok(self.anchors[&anchor].clone());
            }
            Event::Scalar(text, style, anchor, tag) => (
                self.scalar(text.into_owned().into_bytes().into(), style, tag.as_deref())?,
                anchor,
            ),
            Event::SequenceStart(anchor, tag) => {
                self.check_tag(tag.as_deref())?;
                (self.list(depth)?, anchor)
            }
            Event::MappingStart(anchor, tag) => {
                self.check_tag(tag.as_deref())?;
                (self.map(depth)?, anchor)
            }
            _ => return Err(self.error("the YAML ends too early; check that the file is whole")),
        };
        (parsed.cost.nodes, parsed.cost.bytes) = (
            self.spent.nodes - before.nodes,
            self.spent.bytes - before.bytes,
        );
        if anchor > 0 {
            self.spend(parsed.cost, depth)?;
            self.anchors.insert(anchor, parsed.clone());
        }
        Ok(parsed)
    }

    fn check_tag(&self, tag: Option<&Tag>) -> Result<()> {
        match tag {
            Some(tag) if tag.suffix == "vault" => Err(self.error("this value is still encrypted; decrypt it with ansible-vault first")),
            Some(tag) if !tag.is_yaml_core_schema() => Err(self.error("the value starts with a tag that only another program can resolve; if the ! is part of it, put it in quotes")),
            _ => Ok(()),
        }
    }

    fn scalar(
        &mut self,
        mut value: Value,
        style: ScalarStyle,
        tag: Option<&Tag>,
    ) -> Result<Parsed> {
        self.check_tag(tag)?;
        self.spend(
            Cost {
                bytes: value.len(),
                ..Cost::default()
            },
            0,
        )?;
        let is_plain = style == ScalarStyle::Plain && tag.is_none();
        if tag.is_some_and(|tag| tag.suffix == "binary") {
            value = from_base64(&value)
                .ok_or_else(|| self.error("the value is tagged as binary, but is not base64"))?;
        }
        let text = str::from_utf8(&value).unwrap_or_default();
        let digits = text.trim_start_matches('-').as_bytes();
        let has_leading_zero = matches!(digits, [b'0', b'0'..=b'9', ..]);
        let is_bare =
            is_plain && (matches!(text, "true" | "false") || is_number(text) && !has_leading_zero);
        let node = match is_plain && matches!(text, "~" | "null" | "Null" | "NULL") {
            true => Node::Null,
            false => Node::Scalar(value),
        };
        Ok(Parsed {
            node,
            is_bare,
            cost: Cost::default(),
        })
    }

    fn list(&mut self, depth: usize) -> Result<Parsed> {
        let (mut text, mut cost) = (Value::new(b"[".to_vec()), Cost::default());
        loop {
            let item = match self.next()? {
                Event::SequenceEnd => break,
                event => self.node(event, depth + 1)?,
            };
            if text.len() > 1 {
                append(&mut text, b",");
            }
            cost.depth = cost.depth.max(item.cost.depth + 1);
            self.spell(&item.node, item.is_bare, &mut text)?;
        }
        append(&mut text, b"]");
        Ok(Parsed {
            node: Node::List(text),
            is_bare: false,
            cost,
        })
    }

    /// Appends a node as JSON.
    fn spell(&self, node: &Node, is_bare: bool, out: &mut Value) -> Result<()> {
        match node {
            Node::Scalar(value) if is_bare => append(out, value),
            Node::Null => append(out, b"null"),
            Node::List(text) => append(out, text),
            Node::Scalar(value) if str::from_utf8(value).is_err() => {
                return Err(self.error("a list holds binary data; give that a key of its own"));
            }
            Node::Scalar(value) => append_json_string(out, value),
            Node::Map(members) => {
                append(out, b"{");
                for (position, member) in members.iter().enumerate() {
                    append(out, if position > 0 { b"," } else { b"" });
                    append_json_string(out, member.key.as_bytes());
                    append(out, b":");
                    self.spell(&member.node, member.is_bare, out)?;
                }
                append(out, b"}");
            }
        }
        Ok(())
    }

    fn map(&mut self, depth: usize) -> Result<Parsed> {
        let (mut members, mut merged, mut cost) = (Vec::new(), Vec::new(), Cost::default());
        loop {
            let (key, is_merge) =
                match self.next()? {
                    Event::MappingEnd => break,
                    Event::Scalar(key, style, 0, None) => {
                        (key.to_string(), style == ScalarStyle::Plain && key == "<<")
                    }
                    _ => return Err(self.error(
                        "a key is not plain text; if a value starts with { or [, put it in quotes",
                    )),
                };
            let (offset, event) = (self.line.1, self.next()?);
            self.spend(
                Cost {
                    bytes: key.len(),
                    ..Cost::default()
                },
                depth,
            )?;
            if is_merge {
                cost.depth = cost.depth.max(self.merge(event, depth, &mut merged)?);
                continue;
            }
            if matches!(&event, Event::Scalar(text, ScalarStyle::Plain, ..) if text.is_empty()) {
                self.batch.note(offset, "the key has no value, and is read as empty; if the value starts with # or &, put it in quotes");
            }
            let value = self.node(event, depth + 1)?;
            cost.depth = cost.depth.max(value.cost.depth + 1);
            members.push(Member {
                key,
                offset,
                node: value.node,
                is_bare: value.is_bare,
            });
        }
        check_distinct(self.batch, &members)?;
        let mut keys: HashSet<_> = members.iter().map(|member| member.key.clone()).collect();
        members.extend(
            merged
                .into_iter()
                .filter(|member: &Member| keys.insert(member.key.clone())),
        );
        Ok(Parsed {
            node: Node::Map(members),
            is_bare: false,
            cost,
        })
    }

    /// Takes the members of what follows `<<`: a mapping, or a list of them. Gives their depth.
    fn merge(&mut self, first: Event<'a>, depth: usize, merged: &mut Vec<Member>) -> Result<usize> {
        let is_list = matches!(first, Event::SequenceStart(..));
        let (mut event, mut deepest) = (if is_list { self.next()? } else { first }, 0);
        while event != Event::SequenceEnd {
            let Parsed {
                node: Node::Map(members),
                cost,
                ..
            } = self.node(event, depth + 1)?
            else {
                return Err(self.error("<< must be followed by a mapping, or a list of them"));
            };
            merged.extend(members);
            deepest = deepest.max(cost.depth);
            event = if is_list {
                self.next()?
            } else {
                Event::SequenceEnd
            };
        }
        Ok(deepest)
    }
}
