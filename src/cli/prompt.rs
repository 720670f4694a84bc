//! Asking at a terminal: for a value, or for consent.

use super::daemon::interrupted;
use super::output::say;
use dmuss_input::limits::PASTE_TENTHS;
use dmuss_proto::{Error, ErrorKind, Result, blocking};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};
use std::io::{self, IsTerminal, Write};
use zeroize::Zeroizing;

/// A terminal cuts a line off at this length, and says nothing.
const LINE_BYTES: usize = if cfg!(target_os = "linux") {
    4096
} else {
    1024
};

/// Turns echo back on when dropped, and discards what was typed ahead, lest the shell run it.
struct Silence(Termios);

impl Silence {
    fn begin() -> io::Result<Self> {
        let before = tcgetattr(io::stdin())?;
        let mut silent = before.clone();
        silent.local_modes.remove(LocalModes::ECHO);
        tcsetattr(io::stdin(), OptionalActions::Now, &silent)?;
        Ok(Self(before))
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        tcsetattr(io::stdin(), OptionalActions::Flush, &self.0).ok();
        say!("");
    }
}

/// One line from standard input, without echo and without its newline.
pub async fn prompt(secret: &str) -> Result<Zeroizing<Vec<u8>>> {
    let interrupted = interrupted()?;
    let _silence = Silence::begin()?;
    write!(io::stderr(), "Value for {secret} (not shown): ").ok();
    let read = blocking(|| {
        let mut line = Zeroizing::new(vec![0; LINE_BYTES]);
        let len = rustix::io::read(io::stdin(), &mut line[..])?;
        line.truncate(len);
        io::Result::Ok((line, discard_the_rest()?))
    });
    let (mut line, more) = tokio::select! {
        () = interrupted => return Err(Error::new(ErrorKind::Io, "interrupted, so nothing was stored")),
        read = read => read?,
    };
    let remedy = "so nothing was stored; pipe the value in, or give a FILE";
    // Such a line is never all there is, however long the rest takes to come.
    if more || line.len() == LINE_BYTES || line.starts_with(b"-----BEGIN ") {
        return Err(Error::bad_input(format!(
            "a terminal takes one short line, {remedy}"
        )));
    }
    match line.pop() {
        Some(b'\n') => Ok(line),
        _ => Err(Error::bad_input(format!(
            "the line was not ended, {remedy}"
        ))),
    }
}

/// Reads until nothing more comes, and says whether anything did. A paste may arrive in pieces, and
/// its last line may lack the newline without which a terminal hands over nothing.
fn discard_the_rest() -> io::Result<bool> {
    let mut raw = tcgetattr(io::stdin())?;
    raw.local_modes.remove(LocalModes::ICANON);
    raw.special_codes[SpecialCodeIndex::VMIN] = 0;
    raw.special_codes[SpecialCodeIndex::VTIME] = PASTE_TENTHS;
    tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
    let (mut buffer, mut any) = (Zeroizing::new([0; LINE_BYTES]), false);
    while let count @ 1.. = rustix::io::read(io::stdin(), &mut buffer[..])? {
        // A line that ends as on Windows arrives as one with an empty one after it.
        any |= buffer[..count].iter().any(|&byte| byte != b'\n');
    }
    Ok(any)
}

pub fn can_ask() -> bool {
    io::stdin().is_terminal()
}

/// Fails unless the answer is yes.
pub async fn confirm(question: &str) -> Result<()> {
    write!(io::stderr(), "{question} [y/N] ").ok();
    let answer = blocking(|| io::stdin().lines().next().transpose()).await?;
    match answer
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
        .as_str()
    {
        "y" | "yes" => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Io,
            "the answer was not yes, so nothing was changed",
        )),
    }
}
