//! Writing one chain of lines, with its checkpoints, to files or to standard output.

use super::files::{Listing, Series};
use super::line::{self, Chained, Checkpoint, Draft, Heading, Position, Reason};
use super::signature::Key;
use dmuss_proto::{folder::private_file, identity::Identity};
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::{path::Path, sync::Arc};

/// The newest file of a series, and what it must look like if nothing else has touched it.
struct OpenFile {
    series: Series,
    file: File,
    inode: (u64, u64),
    bytes: u64,
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl OpenFile {
    fn open(series: &Series) -> io::Result<Self> {
        let file = private_file()
            .read(true)
            .append(true)
            .open(series.path(0))?;
        let metadata = file.metadata()?;
        Ok(Self {
            series: series.clone(),
            file,
            inode: inode(&metadata),
            bytes: metadata.len(),
        })
    }

    fn is_untouched(&self) -> bool {
        fs::metadata(self.series.path(0))
            .is_ok_and(|now| inode(&now) == self.inode && now.len() == self.bytes)
    }

    /// Ends a line that a crash or a truncation left unfinished.
    fn finish_line(&mut self) -> io::Result<()> {
        let mut last = [b'\n'];
        if let Some(offset) = self.bytes.checked_sub(1) {
            self.file.read_at(&mut last, offset)?;
        }
        match last {
            [b'\n'] => Ok(()),
            _ => self.write("\n"),
        }
    }

    fn write(&mut self, text: &str) -> io::Result<()> {
        // Half a line would spoil the next one too.
        self.file.write_all(text.as_bytes()).inspect_err(|_| {
            self.file.set_len(self.bytes).ok();
        })?;
        self.bytes += text.len() as u64;
        Ok(())
    }
}

/// Where a journal goes, and how far its chain has come there.
pub struct Destination {
    /// `None` is standard output.
    file: Option<OpenFile>,
    position: Position,
    /// Checkpoints do not count, as others' calls can cause them.
    call_bytes: u64,
}

impl Destination {
    pub fn stdout() -> Self {
        Self {
            file: None,
            position: Position::default(),
            call_bytes: 0,
        }
    }

    pub fn files(series: &Series) -> io::Result<Self> {
        let file = OpenFile::open(series)?;
        let (mut position, call_bytes) = survey(&series.path(0))?;
        if file.bytes == 0 {
            // The last file may have been rotated away while the daemon was stopped.
            let older = Listing::read(series.folder())?.series.remove(series);
            let ends = older.iter().flatten().filter_map(|path| survey(path).ok());
            position = ends
                .map(|(end, _)| end)
                .max_by_key(|end| end.line)
                .unwrap_or_default();
        }
        Ok(Self {
            file: Some(file),
            position,
            call_bytes,
        })
    }
}

/// Where a file's chain ends, and the bytes of its calls. Lines without a hash, as an earlier
/// release or a crash leaves them, join the chain whole.
fn survey(path: &Path) -> io::Result<(Position, u64)> {
    let (mut position, mut call_bytes) = (Position::default(), 0);
    for text in line::split(&fs::read(path)?) {
        let chained = Chained::parse(text);
        if chained.as_ref().is_none_or(|line| line.signature.is_none()) {
            call_bytes += text.len() as u64 + 1;
        }
        position = chained.map_or_else(|| position.then(text), |line| line.position);
    }
    Ok((position, call_bytes))
}

pub struct Journal {
    to: Destination,
    identity: Arc<Identity>,
    /// A checkpoint that must come before any other line.
    owed: Option<Reason>,
    unsigned: bool,
    /// The certificates that the last checkpoint went by.
    shown: Vec<String>,
    lost: u64,
}

impl Journal {
    pub fn new(to: Destination, identity: Arc<Identity>) -> Self {
        Self {
            to,
            identity,
            owed: Some(Reason::Start),
            unsigned: false,
            shown: Vec::new(),
            lost: 0,
        }
    }

    pub fn series(&self) -> Option<&Series> {
        self.to.file.as_ref().map(|open| &open.series)
    }

    /// The bytes of calls in the newest file.
    pub fn call_bytes(&self) -> u64 {
        self.to.call_bytes
    }

    /// Adds a line, given as by [`line::fields`]. If that fails, the next checkpoint counts it.
    pub fn append(&mut self, fields: &str) -> io::Result<()> {
        let written = self.prepare().and_then(|()| {
            let draft = Draft::new(fields, self.to.position);
            self.write(&draft, None)
        });
        self.unsigned = true;
        match &written {
            Ok(bytes) => self.to.call_bytes += bytes,
            Err(_) => self.lost += 1,
        }
        written.map(drop)
    }

    /// Signs the lines that no checkpoint covers yet.
    pub fn sign(&mut self) -> io::Result<()> {
        self.prepare()?;
        match self.unsigned {
            true => self.checkpoint(Reason::Periodic),
            false => Ok(()),
        }
    }

    pub fn stop(&mut self) -> io::Result<()> {
        self.prepare()?;
        self.checkpoint(Reason::Stop)?;
        self.sync()
    }

    /// Begins a new file, and deletes the one that has the age `oldest`.
    pub fn rotate(&mut self, oldest: u32) -> io::Result<()> {
        self.sign()?;
        self.sync()?;
        if let Some(open) = &mut self.to.file {
            open.series.age(oldest)?;
            *open = OpenFile::open(&open.series)?;
        }
        (self.owed, self.to.call_bytes) = (Some(Reason::Rotate), 0);
        self.prepare()
    }

    /// Opens the file by its name again, if something else has moved or changed it.
    pub fn follow(&mut self) -> io::Result<()> {
        if let Some(open) = self.to.file.as_mut().filter(|open| !open.is_untouched()) {
            *open = OpenFile::open(&open.series)?;
            self.to.call_bytes = open.bytes;
            self.owed.get_or_insert(Reason::Reopen);
        }
        Ok(())
    }

    fn prepare(&mut self) -> io::Result<()> {
        // Lines in a file that was moved are better than none.
        self.follow().ok();
        if let Some(reason) = self.owed {
            self.to
                .file
                .iter_mut()
                .try_for_each(OpenFile::finish_line)?;
            self.checkpoint(reason)?;
            self.owed = None;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.to
            .file
            .iter()
            .try_for_each(|open| open.file.sync_data())
    }

    fn checkpoint(&mut self, reason: Reason) -> io::Result<()> {
        #[derive(serde::Serialize)]
        struct Line {
            #[serde(flatten)]
            heading: Heading,
            #[serde(flatten)]
            checkpoint: Checkpoint,
        }
        let key = Key::of(&self.identity)?;
        let certificates = key.certificates();
        let show = reason.opens() || certificates != self.shown;
        let line = Line {
            heading: Heading {
                time: line::now(),
                who: self.identity.principal.to_string(),
                action: line::CHECKPOINT.into(),
                outcome: "ok".into(),
                format: Some(line::FORMAT),
                unsigned: false,
            },
            checkpoint: Checkpoint {
                reason,
                after: reason.opens().then(|| hex::encode(self.to.position.hash)),
                first: reason.opens() && self.to.file.as_ref().is_none_or(|open| open.bytes == 0),
                certificates: if show {
                    certificates.clone()
                } else {
                    Vec::new()
                },
                lost: Some(self.lost).filter(|&lost| lost > 0),
            },
        };
        let draft = Draft::new(&line::fields(&line), self.to.position);
        self.write(&draft, Some(&key.sign(&draft.position.hash)?))?;
        (self.shown, self.unsigned, self.lost) = (certificates, false, 0);
        Ok(())
    }

    /// The chain moves on only past a line that was written. Gives that line's length.
    fn write(&mut self, draft: &Draft, signature: Option<&[u8]>) -> io::Result<u64> {
        let text = draft.text(signature);
        match &mut self.to.file {
            Some(open) => open.write(&text)?,
            None => io::stdout().write_all(text.as_bytes())?,
        }
        self.to.position = draft.position;
        Ok(text.len() as u64)
    }
}
