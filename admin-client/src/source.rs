//! One value, from wherever it comes, for one user or several.

use crate::batch::{self, Batch, Item, Value};
use crate::compare::Tally;
use crate::upload::read_up_to;
use crate::{Client, WriteOptions, Written};
use bytes::{Buf, Bytes};
use dmuss_input::limits::{
    MAX_GENERATED_CHARACTERS, MAX_TEXT_BYTES, MAX_WRITE_BYTES, SHORT_VALUE_BYTES,
};
use dmuss_input::{SecretName, format_size, tree::SourceFile};
use dmuss_proto::secrecy::{Plain, Random};
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, ErrorKind, Result, blocking, lock};
use std::collections::HashSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::{fmt, fs::File};
use tokio::runtime::Handle;

/// Safe in a URL, a shell and every file format without quoting.
const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Where [`Client::put_from`] takes a value from.
pub struct Source(Origin);

enum Origin {
    Memory(Bytes),
    File(PathBuf),
    Stream(Box<dyn Read + Send>),
    Command(Box<Command>),
}

impl Source {
    /// These bytes.
    pub fn bytes(value: impl AsRef<[u8]>) -> Self {
        Self(Origin::Memory(Bytes::from_owner(Plain::copy_of(
            value.as_ref(),
        ))))
    }

    /// A file, a pipe or a device.
    pub fn file(path: impl AsRef<Path>) -> Self {
        Self(Origin::File(path.as_ref().into()))
    }

    /// All that a reader yields. It is read on a thread that may block.
    pub fn stream(reader: impl Read + Send + 'static) -> Self {
        Self(Origin::Stream(Box::new(reader)))
    }

    /// The standard output of a command. Unless the command succeeds, nothing is stored.
    pub fn output_of(command: Command) -> Self {
        Self(Origin::Command(command.into()))
    }

    /// So many random letters and digits, of which each has 5.95 bits.
    ///
    /// # Errors
    ///
    /// `BadInput` unless the length is from 1 to 65,536.
    pub fn generated(length: usize) -> Result<Self> {
        if !(1..=MAX_GENERATED_CHARACTERS).contains(&length) {
            return Err(Error::bad_input(format!(
                "a generated value has 1 to {MAX_GENERATED_CHARACTERS} characters"
            )));
        }
        let (mut value, mut drawn, mut random) = (
            Plain::with_capacity(length),
            Plain::zeroed(256),
            Random::default(),
        );
        while value.len() < length {
            random.fill(&mut drawn);
            // Drawing again for the two numbers that are left over keeps all equally likely.
            let fitting = drawn
                .iter()
                .map(|byte| byte % 64)
                .filter(|&number| usize::from(number) < ALPHABET.len());
            fitting
                .take(length - value.len())
                .for_each(|number| value.push(&[character(number)]));
        }
        Ok(Self(Origin::Memory(Bytes::from_owner(value))))
    }
}

/// Without an address that depends on the number.
fn character(number: u8) -> u8 {
    (0..).zip(ALPHABET).fold(0, |found, (at, &letter)| {
        found | (letter * u8::from(at == number))
    })
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}

/// A source once it is open.
enum Opened {
    /// It can be read more than once.
    Whole(Value, u64),
    /// It is too long for memory.
    Endless(Box<dyn Read + Send>),
}

impl Origin {
    /// `most` bytes of a stream are taken into memory. Also gives a warning, if the value looks like a slip.
    fn open(self, user: &str, name: &str, most: usize) -> Result<(Opened, Option<String>)> {
        let mut stream: Box<dyn Read + Send> = match self {
            Self::Memory(bytes) => {
                return Ok((
                    Opened::Whole(Value::Memory(bytes.clone()), bytes.len() as u64),
                    None,
                ));
            }
            Self::File(path) => match SourceFile::single(user, SecretName::parse(name)?, &path)? {
                Some(file) if file.size <= SHORT_VALUE_BYTES as u64 => Box::new(file.open()?),
                Some(file) => {
                    return Ok((
                        Opened::Whole(Value::File(file.clone().into()), file.size),
                        None,
                    ));
                }
                None => Box::new(File::open(&path).map_err(Error::file("open", &path))?),
            },
            Self::Stream(stream) => stream,
            Self::Command(command) => Box::new(Output::start(*command)?),
        };
        let mut start = read_up_to(&mut stream, MAX_WRITE_BYTES)?;
        if start.len() == MAX_WRITE_BYTES && most > MAX_WRITE_BYTES {
            start = read_up_to(&mut start.reader().chain(&mut stream), most)?;
        }
        if start.len() == most {
            return Ok((
                Opened::Endless(Box::new(start.reader().chain(stream))),
                None,
            ));
        }
        let warning = slip(&start).map(String::from);
        Ok((
            Opened::Whole(Value::Memory(start.clone()), start.len() as u64),
            warning,
        ))
    }
}

fn slip(value: &[u8]) -> Option<&'static str> {
    match value {
        [] => Some(
            "the value is empty; if a command was to give it, `dmuss put USER/NAME -- COMMAND` stores nothing when that fails",
        ),
        [line @ .., b'\n']
            if line.len() < SHORT_VALUE_BYTES
                && !line.contains(&b'\n')
                && str::from_utf8(line).is_ok() =>
        {
            Some(
                "the value is one line and ends in a newline, which is part of it; `printf %s` adds none, where `echo` does",
            )
        }
        _ => None,
    }
}

/// A command's standard output, which ends well only if the command does.
struct Output {
    child: Child,
    program: String,
}

impl Output {
    fn start(mut command: Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let child = command.stdout(Stdio::piped()).spawn();
        // What was typed there may be the value itself.
        let child = child.map_err(|cause| {
            Error::bad_input(format!(
                "cannot run the command: {cause}; check its name. A value is never an argument"
            ))
        })?;
        Ok(Self { child, program })
    }
}

impl Read for Output {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self
            .child
            .stdout
            .as_mut()
            .map_or(Ok(0), |output| output.read(buffer))?;
        if count > 0 || buffer.is_empty() {
            return Ok(count);
        }
        match self.child.wait()? {
            status if status.success() => Ok(0),
            status => Err(io::Error::other(Error::new(
                ErrorKind::Io,
                format!("{} failed ({status}), so nothing was stored", self.program),
            ))),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A stream that is being uploaded. At its end it asks whether it was the current value, and if so
/// fails, which abandons the upload.
struct Compared<R> {
    stream: R,
    tally: Option<Tally>,
    is_due: Box<dyn FnMut(Tally) -> Result<bool> + Send>,
}

impl<R: Read> Read for Compared<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        self.tally
            .iter_mut()
            .for_each(|tally| tally.add(&buffer[..count]));
        match self
            .tally
            .take_if(|_| count == 0 && !buffer.is_empty())
            .map(&mut self.is_due)
        {
            None | Some(Ok(true)) => Ok(count),
            Some(Ok(false)) => Err(io::Error::other("the value is unchanged")),
            // Of no kind that would have the upload tried again.
            Some(Err(error)) if error.kind() == ErrorKind::NoMaster => {
                Err(io::Error::other(error.to_string()))
            }
            Some(Err(error)) => Err(io::Error::other(error)),
        }
    }
}

impl Client {
    /// Stores one value under one name for each of `users`, in one commit. With `if_version`, each
    /// must be at that version. A stream for several users is held in memory, up to 64 MiB.
    pub async fn put_from(
        &self,
        users: &[&str],
        name: &str,
        source: Source,
        if_version: Option<u64>,
        options: WriteOptions,
    ) -> Result<Written> {
        let change = |user: &&str| {
            Ok(Change {
                cas: if_version,
                ..batch::change(user, name, Action::Put, 0)?
            })
        };
        let changes = users.iter().map(change).collect::<Result<Vec<_>>>()?;
        let Some(first) = changes
            .first()
            .filter(|_| HashSet::<_>::from_iter(users).len() == users.len())
            .cloned()
        else {
            return Err(Error::bad_input(
                "name each user once, as in alice,bob/NAME",
            ));
        };
        let (most, own) = (
            if users.len() > 1 {
                MAX_TEXT_BYTES
            } else {
                MAX_WRITE_BYTES
            },
            first.clone(),
        );
        match blocking(move || source.0.open(&own.user, &own.name, most)).await? {
            (Opened::Whole(value, size), warning) => {
                let mut batch = Batch::new();
                batch.items.extend(changes.into_iter().map(|change| Item {
                    change: Change { size, ..change },
                    value: value.clone(),
                }));
                let written = self.write_with(batch, options).await?;
                Ok(Written {
                    warnings: Vec::from_iter(warning),
                    ..written
                })
            }
            (Opened::Endless(stream), _) if users.len() == 1 => {
                self.put_endless(first, stream, options).await
            }
            _ => Err(Error::bad_input(format!(
                "a stream for several users must be under {}; give a FILE, or store it for one and copy it with `dmuss cp`",
                format_size(MAX_TEXT_BYTES as u64)
            ))),
        }
    }

    async fn put_endless(
        &self,
        change: Change,
        stream: Box<dyn Read + Send>,
        options: WriteOptions,
    ) -> Result<Written> {
        let written = Arc::new(Mutex::new(Written::default()));
        let (client, runtime, own, noted) = (
            self.clone(),
            Handle::current(),
            change.clone(),
            written.clone(),
        );
        let is_due = move |tally: Tally| {
            let found = runtime.block_on(client.compare(&[tally.candidate(&own)]))?;
            lock(&noted).note(&own, found.first().copied().unwrap_or_default(), options)
        };
        if options.dry_run {
            blocking(move || is_due(Tally::of(stream, u64::MAX)?)).await?;
            return Ok(lock(&written).clone());
        }
        let tally = options.if_changed.then(Tally::default);
        let stream = Compared {
            stream,
            tally,
            is_due: Box::new(is_due),
        };
        let stored = self
            .put_stream(&change.user, &change.name, change.cas, stream)
            .await;
        let written = lock(&written).clone();
        match stored {
            Err(_) if !written.unchanged.is_empty() => Ok(written),
            stored => Ok(Written {
                receipt: Some(stored?),
                ..written
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generated_value_has_each_character_about_as_often() {
        let Source(Origin::Memory(value)) = Source::generated(62_000).unwrap() else {
            panic!("it is in memory");
        };
        let counts = ALPHABET.map(|letter| value.iter().filter(|&&byte| byte == letter).count());
        assert_eq!(counts.iter().sum::<usize>(), 62_000);
        // Seven standard deviations. Taking a byte modulo 62 would give eight characters 1,210.
        assert!(
            counts.iter().all(|count| (780..1220).contains(count))
                && counts[..8].iter().sum::<usize>() < 8650,
            "{counts:?}"
        );
        assert!(Source::generated(0).is_err());
    }

    #[test]
    fn only_an_empty_value_or_one_short_line_looks_like_a_slip() {
        let long = [vec![b'x'; SHORT_VALUE_BYTES], vec![b'\n']].concat();
        for (value, is_slip) in [
            (&b""[..], true),
            (b"pw\n", true),
            (b"pw\r\n", true),
            (b"pw", false),
            (b"a\nb\n", false),
            (b"\xff\n", false),
            (&long, false),
        ] {
            assert_eq!(slip(value).is_some(), is_slip, "{value:?}");
        }
    }
}
