//! Checking a daemon's whole audit log, offline.

use super::check::{Fault, Summary, check};
use super::files::Listing;
use super::line::{Hash, parse_hash};
use super::signature::Trust;
use dmuss_proto::certificate::Role;
use dmuss_proto::{Error, Result, config::Config, peer_text};
use std::path::{Path, PathBuf};
use std::{fs, ops::Range};

/// What to check beyond, or in place of, what a daemon's folder holds.
#[derive(Default)]
pub struct Options {
    /// Files of trusted CAs, in place of the folder's `ca.pem`.
    pub authorities: Vec<PathBuf>,
    /// The files of one log, in place of those in the folder.
    pub files: Vec<PathBuf>,
    /// The hash of a line that the log must still have.
    pub expected: Option<String>,
}

/// What a check found. The log is sound if there are no faults.
#[derive(Debug, Default)]
pub struct Report {
    pub files: usize,
    pub lines: u64,
    /// Those of the lines that the daemon's signature does not vouch for.
    pub unsigned_lines: u64,
    pub last: Option<Last>,
    pub faults: Vec<String>,
    /// What may be in order, but limits what the check shows.
    pub warnings: Vec<String>,
}

/// The last line of the shared log.
#[derive(Debug)]
pub struct Last {
    pub line: u64,
    pub hash: String,
    /// Whether it says that the daemon stopped.
    pub stopped: bool,
}

/// Checks the log of the daemon whose identity folder, or a copy of it, is `folder`. It needs only
/// `config.toml` and `ca.pem` of that, and changes nothing.
pub fn verify(folder: &Path, options: &Options) -> Result<Report> {
    let daemon = Config::read(folder)?.principal()?;
    if !matches!(daemon.role, Role::Master | Role::Node) {
        return Err(Error::bad_input(format!(
            "{} is the identity of {daemon}, which keeps no audit log; give a master's or a node's folder",
            folder.display()
        )));
    }
    let trust = match &options.authorities[..] {
        [] => Trust::read(daemon, &[folder.join("ca.pem")]),
        given => Trust::read(daemon, given),
    }?;
    let expected = options.expected.as_ref().map(|hash| {
        parse_hash(&hash.trim().to_ascii_lowercase()).ok_or_else(|| {
            Error::bad_input("--expect takes the `hash` of a line, which is 64 hex digits")
        })
    });
    let mut run = Run {
        trust,
        missing: expected.transpose()?,
        report: Report::default(),
    };
    if options.files.is_empty() {
        run.folder(folder)?;
        if folder.join("data").is_dir() {
            run.folder(&folder.join("data"))?;
        }
    } else {
        run.report.last = run.series(&options.files)?;
    }
    let Run {
        mut report,
        missing,
        ..
    } = run;
    if missing.is_some() && report.faults.is_empty() {
        let fault = "no line has the expected hash: the log was cut short or rewritten, \
                     unless that line has since left by rotation";
        report.faults.push(fault.into());
    }
    if report.lines == 0 && report.faults.is_empty() {
        return Err(Error::new(
            dmuss_proto::ErrorKind::NotFound,
            format!(
                "there is no line of an audit log in {}; if the daemon writes it to standard output, \
                 save that and give it with --file",
                options
                    .files
                    .first()
                    .map_or(folder, PathBuf::as_path)
                    .display()
            ),
        ));
    }
    Ok(report)
}

struct Run {
    trust: Trust,
    /// The expected hash, until it is found.
    missing: Option<Hash>,
    report: Report,
}

/// Whoever tampered with a log may have chosen the names of its files too.
fn about(path: &Path, words: impl std::fmt::Display) -> String {
    format!("{}: {words}", peer_text::line(&path.to_string_lossy()))
}

impl Run {
    fn folder(&mut self, folder: &Path) -> Result<()> {
        let listing = Listing::read(folder).map_err(Error::file("list", folder))?;
        for (series, paths) in &listing.series {
            let last = self.series(paths)?;
            if series.is_shared() && last.is_some() {
                self.report.last = last;
            }
        }
        let words = "it is compressed, and was not checked; unpack it here to include it";
        let compressed = listing.compressed.iter().map(|path| about(path, words));
        self.report.warnings.extend(compressed);
        let words = "it failed its check when the daemon came to put it away; \
                     examine it with --file, then move it elsewhere";
        let unverified = listing.unverified.iter().map(|path| about(path, words));
        self.report.faults.extend(unverified);
        Ok(())
    }

    /// Checks each file of one chain, then how they join. Their names and times play no part.
    fn series(&mut self, paths: &[PathBuf]) -> Result<Option<Last>> {
        let (mut files, faults) = (Vec::new(), self.report.faults.len());
        for path in paths {
            let bytes = fs::read(path).map_err(Error::file("read", path))?;
            self.report.files += 1;
            match check(&bytes, &self.trust, self.missing) {
                Ok(summary) => files.push((path, summary)),
                Err(unknown @ Fault::Format(..)) => {
                    return Err(Error::format(about(path, unknown)));
                }
                Err(fault) => self.report.faults.push(about(path, fault)),
            }
        }
        // Beside a faulty file, a sound one would be blamed for not joining it.
        if self.report.faults.len() > faults {
            return Ok(None);
        }
        let all: Vec<_> = files.iter().map(|(_, summary)| summary).collect();
        for (path, summary) in &files {
            self.join(path, summary, &all);
            self.tally(path, summary, &all);
        }
        let newest = all
            .iter()
            .filter(|file| file.chained)
            .max_by_key(|file| file.end.line);
        Ok(newest.map(|file| Last {
            line: file.end.line,
            hash: hex::encode(file.end.hash),
            stopped: file.stopped,
        }))
    }

    fn join(&mut self, path: &Path, file: &Summary, all: &[&Summary]) {
        let Report {
            faults, warnings, ..
        } = &mut self.report;
        let mut others = all
            .iter()
            .filter(|&&other| other.chained && !std::ptr::eq(other, file));
        match file.after() {
            Some(after) if all.iter().any(|other| other.end == after) => {}
            Some(after)
                if others.any(|other| other.after().unwrap_or_default().line < after.line) =>
            {
                let words = "lines before it were removed or changed: no file ends where it begins";
                faults.push(about(path, words));
            }
            Some(after) => {
                let words = format!("the {} lines before it are no longer here", after.line);
                warnings.push(about(path, words));
            }
            None if file.chained
                && all.iter().any(|other| {
                    other.chained && other.after().is_none() && !std::ptr::eq(*other, file)
                }) =>
            {
                warnings.push(about(
                    path,
                    "its chain is not tied to those of the other files",
                ));
            }
            None => {}
        }
        for line in &file.restarts {
            let words = format!(
                "a new chain begins at line {line}, so lines just before that may be missing"
            );
            warnings.push(about(path, words));
        }
    }

    fn tally(&mut self, path: &Path, file: &Summary, all: &[&Summary]) {
        let report = &mut self.report;
        report.lines += file.lines;
        self.missing = self.missing.filter(|_| !file.has_sought);
        let is_vouched_for = all.iter().any(|next| file.is_vouched_for_by(next));
        let tail = Some(&file.tail).filter(|tail| !tail.is_empty() && !is_vouched_for);
        for Range { start, end } in file.adopted.iter().chain(tail) {
            report.unsigned_lines += end - start;
            let words = format!(
                "no signature shows who wrote lines {start} to {}; they may be very new, \
                 or from just before a crash, or from a release that signed none",
                end - 1
            );
            report.warnings.push(about(path, words));
        }
        if file.marked_unsigned > 0 {
            report.unsigned_lines += file.marked_unsigned;
            let words = format!(
                "{} lines, marked `unsigned`, had no signature before they were moved here",
                file.marked_unsigned
            );
            report.warnings.push(about(path, words));
        }
        if file.lost > 0 {
            let words = format!(
                "the daemon could not write {} lines, as on a full disk",
                file.lost
            );
            report.warnings.push(about(path, words));
        }
    }
}
