//! Text that crosses a connection: short enough for a header, and harmless on a terminal or in a log.

use dmuss_input::limits::{MAX_NODE_TEXT_BYTES, MAX_STATUS_BYTES};
use tonic::Status;

/// What starts an item of a list in a message. No line of a log starts so.
const ITEM: &str = "\n  ";
/// The most that the note about a cut takes in a header.
const NOTE_BYTES: usize = 64;

/// What a node said, as one short line.
pub fn line(text: &str) -> String {
    abridged(&escaped(text), MAX_NODE_TEXT_BYTES)
}

/// A daemon's message, which may go on with a list of indented lines.
pub fn message(text: &str) -> String {
    let items: Vec<_> = text.split(ITEM).map(escaped).collect();
    abridged(&items.join(ITEM), MAX_STATUS_BYTES)
}

/// Passes the message of the gRPC status in these headers or trailers through `tidy`.
pub fn tidy_status(headers: &mut http::HeaderMap, tidy: fn(&str) -> String) {
    // dmuss sends no details, and tonic panics on malformed ones.
    headers.remove(Status::GRPC_STATUS_DETAILS);
    if headers.contains_key(Status::GRPC_MESSAGE)
        && let Some(status) = Status::from_header_map(headers)
    {
        headers.remove(Status::GRPC_MESSAGE);
        let tidied = Status::new(status.code(), tidy(status.message()));
        tidied.add_header(headers).ok();
    }
}

/// Whether a character can move a cursor, start a line, or turn the text around.
fn is_active(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Backslashes stay as they are, so text that is passed on is not escaped again.
fn escaped(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for character in text.chars() {
        match is_active(character) {
            true => out.extend(character.escape_default()),
            false => out.push(character),
        }
    }
    out
}

/// At most this many bytes of a header, where gRPC writes many a byte as `%XX`.
fn header_bytes(character: char) -> usize {
    match character.is_ascii_alphanumeric() {
        true => 1,
        false => 3 * character.len_utf8(),
    }
}

/// How many bytes of text, taken from `characters`, fit into `room` in a header.
fn fitting(characters: impl Iterator<Item = char>, room: usize) -> usize {
    let mut used = 0;
    let fits = |&character: &char| {
        used += header_bytes(character);
        used <= room
    };
    characters.take_while(fits).map(char::len_utf8).sum()
}

/// Cuts out the middle, as a message starts with its cause and ends with its remedy.
fn abridged(text: &str, room: usize) -> String {
    if fitting(text.chars(), room) == text.len() {
        return text.into();
    }
    let half = (room - NOTE_BYTES) / 2;
    let head = &text[..fitting(text.chars(), half)];
    let tail = &text[text.len() - fitting(text.chars().rev(), half)..];
    // A list is cut between its items.
    let (head, tail, gap) = match (head.rfind(ITEM), tail.find(ITEM)) {
        (Some(end), Some(start)) => (&head[..end], &tail[start..], [ITEM, ""]),
        _ => (head, tail, [" ", " "]),
    };
    let (left_out, [before, after]) = (text.len() - head.len() - tail.len(), gap);
    format!("{head}{before}[{left_out} bytes left out]{after}{tail}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    fn sent_bytes(text: &str) -> usize {
        let mut headers = http::HeaderMap::new();
        Status::internal(text).add_header(&mut headers).unwrap();
        headers.get("grpc-message").map_or(0, |value| value.len())
    }

    #[test]
    fn ordinary_text_is_left_alone() {
        let text =
            "too few nodes for \"café\"; start them\n  n1: its disk is full\n  n2: no answer";
        assert_eq!(message(text), text);
        assert_eq!(line("its disk is full"), "its disk is full");
        assert_eq!(line("a\x1b[2K\n  n2: b"), r"a\u{1b}[2K\n  n2: b");
    }

    #[test]
    fn a_long_list_keeps_its_cause_its_remedy_and_whole_items() {
        let items: String = (0..4096).map(|i| format!("\n  n{i}: no answer")).collect();
        let text = message(&format!(
            "too few nodes{items}\n  start them with `dmuss node`"
        ));
        assert!(text.starts_with("too few nodes\n  n0: no answer\n"));
        assert!(text.ends_with("n4095: no answer\n  start them with `dmuss node`"));
        let others = text.lines().filter(|line| !line.ends_with(": no answer"));
        assert_eq!(others.count(), 3, "{text}");
        assert!(text.contains(" bytes left out]\n"));
    }

    #[test]
    fn any_text_becomes_harmless_and_bounded_and_then_stays_as_it_is() {
        let harmful = [
            '\x1b', '\x07', '\r', '\0', '\x7f', '\u{9b}', '\u{202e}', '\u{2028}',
        ];
        let alphabet = [
            &harmful[..],
            &['\n', ' ', ' ', ' ', '%', '\\', 'a', 'é', '🦀'],
        ]
        .concat();
        let mut random = StdRng::seed_from_u64(1);
        for length in (0..14).flat_map(|bits| [1 << bits; 8]) {
            let pick = |_| alphabet[random.random_range(0..alphabet.len())];
            let text: String = (0..length).map(pick).collect();
            let (short, long) = (line(&text), message(&text));
            assert!(!short.contains(harmful) && !short.contains('\n'));
            assert!(!long.contains(harmful) && !long.replace(ITEM, "").contains('\n'));
            assert!(sent_bytes(&short) <= MAX_NODE_TEXT_BYTES);
            assert!(sent_bytes(&long) <= MAX_STATUS_BYTES);
            assert_eq!((line(&short), message(&long)), (short, long));
        }
    }

    #[test]
    fn malformed_details_are_dropped() {
        let mut headers = http::HeaderMap::new();
        Status::not_found("a\x07").add_header(&mut headers).unwrap();
        headers.insert("grpc-status-details-bin", "!".parse().unwrap());
        tidy_status(&mut headers, line);
        let status = Status::from_header_map(&headers).unwrap();
        assert_eq!(
            (status.code(), status.message()),
            (tonic::Code::NotFound, r"a\u{7}")
        );
    }
}
