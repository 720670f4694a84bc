//! Data goes to standard output; messages and progress go to standard error.

use dmuss::admin::Progress;
use dmuss_input::limits;
use dmuss_proto::{Error, Result, lock};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
macro_rules! say {
    ($($words:tt)*) => {{
        let line = format!($($words)*) + "\n";
        std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).ok();
    }};
}
pub(crate) use say;

/// Standard output without a buffer, which would keep a copy of the last line.
pub fn stdout() -> Result<std::fs::File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// A reader that has seen enough, as `head` has, is no failure: this ends the process quietly.
pub fn write_all(out: &mut impl Write, bytes: &[u8]) -> Result<()> {
    match out.write_all(bytes) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        written => written.map_err(|error| Error::from(error).context("cannot write the output")),
    }
}

pub fn emit(bytes: impl AsRef<[u8]>) -> Result<()> {
    write_all(&mut stdout()?, bytes.as_ref())
}

pub fn emit_json(value: &impl serde::Serialize) -> Result<()> {
    emit(serde_json::to_string_pretty(value).map_err(Error::format)? + "\n")
}

/// Aligned columns. Those whose heading starts with `>` are set to the right.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let heading = headings
        .iter()
        .map(|heading| heading.trim_start_matches('>').into())
        .collect();
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(rows).collect();
    let widths: Vec<_> = (0..headings.len())
        .map(|i| {
            rows.iter()
                .map(|row| row[i].chars().count())
                .max()
                .unwrap_or(0)
        })
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(headings)
            .zip(&widths)
            .map(|((cell, heading), &width)| match heading.starts_with('>') {
                true => format!("{cell:>width$}"),
                false => format!("{cell:width$}"),
            });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// "1 secret", "2 secrets".
pub fn counted(count: impl TryInto<u64> + std::fmt::Display + Copy, noun: &str) -> String {
    format!(
        "{count} {noun}{}",
        if count.try_into().is_ok_and(|count| count == 1) {
            ""
        } else {
            "s"
        }
    )
}

/// A progress bar that appears on a terminal once a job has lasted a moment.
#[derive(Clone)]
pub struct Bar(Arc<Mutex<BarState>>);

struct BarState {
    started: Instant,
    on_terminal: bool,
    bar: Option<ProgressBar>,
    step: String,
}

impl Bar {
    pub fn new() -> Self {
        let state = BarState {
            started: Instant::now(),
            on_terminal: io::stderr().is_terminal(),
            bar: None,
            step: String::new(),
        };
        Self(Arc::new(Mutex::new(state)))
    }

    /// `total` is 0 if it is not known.
    pub fn update(&self, step: &str, done: u64, total: u64) {
        let mut state = lock(&self.0);
        if state.started.elapsed() < limits::PROGRESS_DELAY_TIME {
            return;
        }
        if state.step != step {
            state.step = step.into();
            state.bar.take().inspect(|bar| bar.finish_and_clear());
            // Elsewhere only a wait is worth a line, as it may be for the reader to end.
            if !state.on_terminal && step.starts_with("waiting") {
                say!("{step}");
            }
        }
        if state.on_terminal {
            let template = match (done, total) {
                (0, 0) => "{spinner} {msg}",
                (_, 0) => "{spinner} {msg} {bytes} {bytes_per_sec}",
                _ => "{msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec} {eta}",
            };
            let style = || {
                ProgressStyle::with_template(template).map_or_else(
                    |_| ProgressStyle::default_bar(),
                    |style| style.progress_chars("=> "),
                )
            };
            let bar = state.bar.get_or_insert_with(|| {
                ProgressBar::new(total)
                    .with_style(style())
                    .with_message(step.to_owned())
            });
            bar.set_position(done);
        }
    }

    pub fn follower(&self) -> impl Fn(&Progress) + Send + Sync + use<> {
        let bar = self.clone();
        move |progress| bar.update(&progress.step, progress.done_bytes, progress.total_bytes)
    }

    /// Clears the bar, so that a message can follow.
    pub fn clear(&self) {
        lock(&self.0)
            .bar
            .take()
            .inspect(|bar| bar.finish_and_clear());
    }
}
