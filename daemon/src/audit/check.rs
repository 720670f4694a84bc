//! Checking the chain and the signatures in one file's bytes.

use super::line::{self, Chained, Checkpoint, Hash, Heading, Position, Reason};
use super::signature::{Trust, Trusted};
use std::ops::Range;

/// The first thing that is wrong in a file. Lines are counted from 1, in that file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("line {0} was edited")]
    Edited(u64),
    #[error("line {0} was edited or inserted")]
    Foreign(u64),
    #[error(
        "line {0} does not follow from what is before it: lines were removed, reordered or changed"
    )]
    OutOfPlace(u64),
    #[error("line {0} lacks the daemon's signature: it, or a line before it, was rewritten")]
    Unsigned(u64),
    #[error(
        "line {0} is signed by a certificate that no trusted CA issued to this daemon; \
         if the CA was replaced since, give both with --ca"
    )]
    Untrusted(u64),
    #[error("line {0} has format {1}, which this release does not know; use a newer dmuss")]
    Format(u64, u32),
}

/// What a sound file holds.
#[derive(Debug, Default)]
pub struct Summary {
    /// The checkpoint that it begins with, if any, and the position which that goes on from.
    pub opening: Option<(Reason, Position)>,
    pub end: Position,
    /// False if all its lines are of a release that kept no chain.
    pub chained: bool,
    /// Whether its last line says that the daemon stopped.
    pub stopped: bool,
    pub lines: u64,
    /// Lines that a starting daemon found without a signature.
    pub adopted: Vec<Range<u64>>,
    /// Kept lines that had no signature in the shared log.
    pub marked_unsigned: u64,
    /// The lines after the last checkpoint. The next file's first may cover them.
    pub tail: Range<u64>,
    /// Lines at which a new chain begins.
    pub restarts: Vec<u64>,
    /// Lines that the daemon says it could not write.
    pub lost: u64,
    pub has_sought: bool,
}

impl Summary {
    /// Whether `next` was begun, without a restart between, right after this file's last line.
    pub fn is_vouched_for_by(&self, next: &Self) -> bool {
        matches!(next.opening, Some((reason, after)) if after == self.end && reason != Reason::Start)
    }

    /// The position that it goes on from, unless its chain begins in it.
    pub fn after(&self) -> Option<Position> {
        let after = self.opening.map(|(_, after)| after);
        after.filter(|&after| after != Position::default())
    }
}

/// `sought` is a hash to look out for.
pub fn check(file: &[u8], trust: &Trust, sought: Option<Hash>) -> Result<Summary, Fault> {
    let mut walk = Walk {
        trust,
        signer: None,
        plain_since: None,
        garbled: None,
        summary: Summary {
            tail: 1..1,
            ..Summary::default()
        },
    };
    for text in line::split(file) {
        walk.summary.lines += 1;
        walk.summary.tail.end += 1;
        match Chained::parse(text) {
            Some(line) => walk.chained(text, &line)?,
            None => walk.plain(text),
        }
        walk.summary.has_sought |= Some(walk.summary.end.hash) == sought;
    }
    // A crash can leave the last line unfinished.
    let torn = |number| number == walk.summary.lines && !file.ends_with(b"\n");
    match walk.garbled {
        Some(number) if walk.summary.chained && !torn(number) => Err(Fault::Foreign(number)),
        _ => Ok(walk.summary),
    }
}

struct Walk<'a> {
    trust: &'a Trust,
    signer: Option<Trusted>,
    /// The first of the lines without a hash that have come since the last with one.
    plain_since: Option<u64>,
    /// The first among those that no release would have written.
    garbled: Option<u64>,
    summary: Summary,
}

impl Walk<'_> {
    fn plain(&mut self, text: &[u8]) {
        let number = self.summary.lines;
        self.plain_since.get_or_insert(number);
        let object = serde_json::from_slice::<serde_json::Map<_, _>>(text);
        let is_old = object.is_ok_and(|object| {
            object.contains_key("who")
                && !["line", "hash"].iter().any(|&key| object.contains_key(key))
        });
        if !is_old {
            self.garbled.get_or_insert(number);
        }
        (self.summary.end, self.summary.stopped) = (self.summary.end.then(text), false);
    }

    fn chained(&mut self, text: &[u8], line: &Chained<'_>) -> Result<(), Fault> {
        let number = self.summary.lines;
        let edited = |_| Fault::Edited(number);
        let heading: Heading = serde_json::from_slice(text).map_err(edited)?;
        let checkpoint: Option<Checkpoint> = match heading.format {
            _ if heading.action != line::CHECKPOINT => None,
            Some(line::FORMAT) => Some(serde_json::from_slice(text).map_err(edited)?),
            Some(format) => return Err(Fault::Format(number, format)),
            None => return Err(Fault::Edited(number)),
        };
        let previous = match checkpoint
            .as_ref()
            .filter(|checkpoint| checkpoint.reason.opens())
        {
            Some(opening) => self.open(opening, line)?,
            None => self.go_on(line)?,
        };
        if previous.then(line.covered.as_bytes()) != line.position {
            return Err(Fault::Edited(number));
        }
        match (&checkpoint, &line.signature) {
            (Some(checkpoint), Some(signature)) => {
                self.check_signature(checkpoint, &heading, &line.position.hash, signature)?;
                self.pass(checkpoint);
            }
            (None, None) => self.summary.marked_unsigned += u64::from(heading.unsigned),
            _ => return Err(Fault::Edited(number)),
        }
        (self.summary.end, self.summary.chained) = (line.position, true);
        (self.plain_since, self.garbled) = (None, None);
        Ok(())
    }

    /// The position before a line that does not state it.
    fn go_on(&self, line: &Chained<'_>) -> Result<Position, Fault> {
        let Summary {
            lines,
            end,
            stopped,
            ..
        } = self.summary;
        if let Some(number) = self.plain_since {
            return Err(Fault::Foreign(number));
        }
        if lines == 1 || stopped || line.position.line - 1 != end.line {
            return Err(Fault::OutOfPlace(lines));
        }
        Ok(end)
    }

    /// The position before a checkpoint that states it.
    fn open(&mut self, checkpoint: &Checkpoint, line: &Chained<'_>) -> Result<Position, Fault> {
        let number = self.summary.lines;
        let hash = checkpoint.after.as_deref().and_then(line::parse_hash);
        let stated = Position {
            line: line.position.line - 1,
            hash: hash.ok_or(Fault::Edited(number))?,
        };
        if number == 1 {
            if !checkpoint.first {
                return Err(Fault::OutOfPlace(number));
            }
            self.summary.opening = Some((checkpoint.reason, stated));
        } else if stated == Position::default() && self.plain_since.is_none() {
            // On standard output each run of the daemon has a chain of its own.
            self.summary.restarts.push(number);
        } else if stated != self.summary.end {
            return Err(Fault::OutOfPlace(number));
        }
        Ok(stated)
    }

    fn check_signature(
        &mut self,
        checkpoint: &Checkpoint,
        heading: &Heading,
        hash: &Hash,
        signature: &[u8],
    ) -> Result<(), Fault> {
        let number = self.summary.lines;
        if !checkpoint.certificates.is_empty() {
            self.signer = self.trust.admit(&checkpoint.certificates, &heading.time);
        }
        let signer = self.signer.as_ref().ok_or(Fault::Untrusted(number))?;
        match signer.signed(hash, signature) {
            true => Ok(()),
            false => Err(Fault::Unsigned(number)),
        }
    }

    /// Accounts for a checkpoint whose signature is good.
    fn pass(&mut self, checkpoint: &Checkpoint) {
        let (number, summary) = (self.summary.lines, &mut self.summary);
        let covered = summary.tail.start..number;
        if checkpoint.reason == Reason::Start && !covered.is_empty() {
            summary.adopted.push(covered);
        }
        summary.tail = number + 1..number + 1;
        summary.stopped = checkpoint.reason == Reason::Stop;
        summary.lost = summary.lost.saturating_add(checkpoint.lost.unwrap_or(0));
    }
}
