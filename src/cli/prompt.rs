//! Asking for a value at a terminal.

use super::daemon::interrupted;
use super::output::say;
use dmuss_proto::{Error, ErrorKind, Result, blocking};
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcsetattr};
use std::io::{self, Write};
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
        io::Result::Ok((line, rustix::io::ioctl_fionread(io::stdin())?))
    });
    let (mut line, more) = tokio::select! {
        () = interrupted => return Err(Error::new(ErrorKind::Io, "interrupted, so nothing was stored")),
        read = read => read?,
    };
    let remedy = "so nothing was stored; pipe the value in, or give a FILE";
    if more > 0 || line.len() == LINE_BYTES {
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
