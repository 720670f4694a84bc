//! `${NAME}` and `$NAME` in a `.env` file, where `NAME` is one of its own keys. The environment is never asked.

use super::{Batch, Value, append};
use crate::Result;
use crate::limits::MAX_TEXT_BYTES;

pub(super) struct References {
    expand: bool,
    /// Those that were left as typed, each with the offset of its line. The name may come further down.
    left: Vec<(usize, Vec<Value>)>,
    expanded_bytes: usize,
}

struct Reference<'a> {
    name: &'a str,
    /// What follows the name in braces, or `None` if there are no braces.
    modifier: Option<&'a [u8]>,
    length: usize,
}

/// The reference at the start of `text`, which is a `$`.
fn reference(text: &[u8]) -> Option<Reference<'_>> {
    let is_braced = text.get(1) == Some(&b'{');
    let start = 1 + usize::from(is_braced);
    let count = text[start..]
        .iter()
        .take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_')
        .count();
    let name = str::from_utf8(&text[start..start + count])
        .ok()
        .filter(|name| name.starts_with(|c: char| !c.is_ascii_digit()))?;
    let rest = &text[start + count..];
    if !is_braced {
        return Some(Reference {
            name,
            modifier: None,
            length: start + count,
        });
    }
    // The bound keeps a long value full of unclosed braces from taking quadratic time.
    let end = rest.iter().take(4096).position(|&byte| byte == b'}')?;
    Some(Reference {
        name,
        modifier: Some(&rest[..end]),
        length: start + count + end + 1,
    })
}

impl References {
    pub fn new(expand: bool) -> Self {
        Self {
            expand,
            left: Vec::new(),
            expanded_bytes: 0,
        }
    }

    /// The value to store. `dollars` are the places at which a reference may begin.
    pub fn resolve(
        &mut self,
        batch: &mut Batch,
        offset: usize,
        value: Value,
        dollars: &[usize],
    ) -> Result<Value> {
        let (mut resolved, mut done, mut left) = (Value::default(), 0, Vec::new());
        for &at in dollars {
            // Compose writes a plain dollar as two.
            let is_doubled = value[..at]
                .iter()
                .rev()
                .take(64)
                .take_while(|&&byte| byte == b'$')
                .count()
                % 2
                == 1;
            let Some(found) = reference(&value[at..]).filter(|_| at >= done && !is_doubled) else {
                continue;
            };
            let known = batch.find(found.name).map(|(_, value)| &value[..]);
            let replacement = match (known, found.modifier) {
                _ if !self.expand => None,
                (_, Some(modifier)) if modifier.contains(&b'$') => return Err(batch.error(offset, "a default holds another reference; spell it out")),
                (None | Some([]), Some([b':', b'-', default @ ..])) | (None, Some([b'-', default @ ..])) => Some(default),
                (Some(known), None | Some([] | [b':', b'-', ..] | [b'-', ..])) => Some(known),
                // It may be part of a password.
                (None, None) => None,
                (None, Some([])) => {
                    return Err(batch.error(offset, "the value refers to a name that no earlier line sets; set it first, or put the value in single quotes"));
                }
                _ => return Err(batch.error(offset, "of the forms in braces, only ${NAME}, ${NAME:-default} and ${NAME-default} are resolved; spell the value out")),
            };
            let Some(replacement) = replacement else {
                left.push(found.name.as_bytes().to_vec().into());
                continue;
            };
            self.expanded_bytes += replacement.len();
            if self.expanded_bytes > MAX_TEXT_BYTES {
                return Err(batch.error(
                    offset,
                    "with its references resolved, the file is too large; split it",
                ));
            }
            append(&mut resolved, &value[done..at]);
            append(&mut resolved, replacement);
            done = at + found.length;
        }
        if self.expand && !left.is_empty() {
            batch.warn(
                offset,
                "a $ is followed by a name that no earlier line sets, and is stored as typed",
            );
        } else if !left.is_empty() {
            self.left.push((offset, left));
        }
        if done == 0 {
            return Ok(value);
        }
        append(&mut resolved, &value[done..]);
        Ok(resolved)
    }

    /// Once every key is known, warns of the references to them that were left as typed.
    pub fn warn(self, batch: &mut Batch) {
        for (offset, names) in self.left {
            if names
                .iter()
                .any(|name| str::from_utf8(name).is_ok_and(|name| batch.find(name).is_some()))
            {
                batch.warn(offset, "the value refers to a key of this file, and is stored as typed; --expand resolves it, and single quotes say that it is meant so");
            }
        }
    }
}
