//! The audit log of a running daemon.

use super::allowance::Allowance;
use super::files::Series;
use super::journal::{Destination, Journal};
use super::{keep, line};
use dmuss_input::limits::{AUDIT_FILE_BYTES, AUDIT_RETRY_TIME, MAX_AUDITED_NAMES};
use dmuss_proto::{Error, Result, certificate::Principal, identity::Identity, lock};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::{io, path::Path, thread::JoinHandle, time::Instant};

/// Where a daemon is to keep its audit log.
pub struct AuditLog {
    to: Destination,
    pub(super) file_bytes: u64,
}

impl AuditLog {
    /// In the identity folder, or in its `data/` if the folder is read-only.
    pub fn open(folder: &Path) -> Result<Self> {
        let open = |folder: &Path| {
            let series = Series::shared(folder);
            Destination::files(&series).map_err(Error::file("open", &series.path(0)))
        };
        Ok(Self {
            to: open(folder).or_else(|_| open(&folder.join("data")))?,
            file_bytes: AUDIT_FILE_BYTES,
        })
    }

    /// On standard output, where each run of the daemon begins a new chain.
    pub fn stdout() -> Self {
        Self {
            to: Destination::stdout(),
            file_bytes: AUDIT_FILE_BYTES,
        }
    }

    /// The key of `identity` signs the checkpoints.
    pub(crate) fn start(self, identity: &Arc<Identity>) -> Recorder {
        let mut state = State {
            journal: Journal::new(self.to, identity.clone()),
            identity: identity.clone(),
            file_bytes: self.file_bytes,
            allowances: HashMap::new(),
            keeper: None,
            postponed: None,
            failing: false,
        };
        state.attempt(Journal::sign);
        state.start_keeper();
        Recorder(Mutex::new(state))
    }
}

pub struct Event<'a> {
    pub who: &'a Principal,
    pub action: &'a str,
    pub targets: &'a [String],
    pub outcome: &'a str,
    pub request_id: &'a str,
    /// It may have changed what is stored, so neither it nor any of its targets is left out.
    pub changed: bool,
}

#[derive(serde::Serialize)]
struct Line<'a> {
    time: &'a str,
    who: &'a str,
    action: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    targets: &'a [String],
    outcome: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    request_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    skipped: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    part: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parts: Option<usize>,
}

/// Dropping it writes the last checkpoint. A full disk loses lines rather than refusing calls.
pub struct Recorder(Mutex<State>);

struct State {
    journal: Journal,
    identity: Arc<Identity>,
    file_bytes: u64,
    allowances: HashMap<Principal, Allowance>,
    /// Moves the lines of the leaving file to their callers' files. It takes no lock.
    keeper: Option<JoinHandle<()>>,
    /// When a new file was last due, and could not be begun.
    postponed: Option<Instant>,
    failing: bool,
}

impl Recorder {
    pub fn record(&self, event: &Event<'_>) {
        let mut state = lock(&self.0);
        let (now, shortened) = (Instant::now(), shortened(event));
        let parts: Vec<_> = match &shortened {
            Some(targets) => vec![&targets[..]],
            None if event.targets.is_empty() => vec![event.targets],
            None => event.targets.chunks(MAX_AUDITED_NAMES).collect(),
        };
        let allowance = state.allowances.entry(event.who.clone());
        let allowance = allowance.or_insert_with(|| Allowance::new(now));
        let bytes = event.request_id.len() + parts[0].iter().map(String::len).sum::<usize>();
        if !event.changed && !allowance.spend(bytes, now) {
            return;
        }
        let (time, who, mut skipped) =
            (line::now(), event.who.to_string(), allowance.take_skipped());
        let count = Some(parts.len()).filter(|&count| count > 1);
        for (part, targets) in (1..).zip(parts) {
            let fields = line::fields(&Line {
                time: &time,
                who: &who,
                action: event.action,
                targets,
                outcome: event.outcome,
                request_id: event.request_id,
                skipped: skipped.take(),
                part: count.and(Some(part)),
                parts: count,
            });
            state.rotate_if_full();
            state.attempt(|journal| journal.append(&fields));
        }
    }

    /// Signs the lines that no checkpoint covers yet.
    pub fn sign(&self) {
        lock(&self.0).attempt(Journal::sign);
    }

    /// Follows the file at once if it was moved, and complains if that fails.
    pub fn reopen(&self) {
        lock(&self.0).attempt(|journal| journal.follow().and_then(|()| journal.sign()));
    }
}

/// The targets of a call that changed nothing, if they are too many for one line.
fn shortened(event: &Event<'_>) -> Option<Vec<String>> {
    let (listed, rest) = event.targets.split_at_checked(MAX_AUDITED_NAMES)?;
    let with_count = || [listed, &[format!("and {} more", rest.len())]].concat();
    (!event.changed && !rest.is_empty()).then(with_count)
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let mut state = lock(&self.0);
        state.attempt(Journal::stop);
        state.await_keeper();
    }
}

impl State {
    /// Of a run of failures, only the first is logged.
    fn attempt(&mut self, write: impl FnOnce(&mut Journal) -> io::Result<()>) {
        let written = write(&mut self.journal);
        if let Err(error) = &written
            && !self.failing
        {
            match self.journal.series() {
                Some(series) => {
                    tracing::error!("cannot write {}: {error}", series.path(0).display())
                }
                None => tracing::error!("cannot write the audit log to standard output: {error}"),
            }
        }
        self.failing = written.is_err();
    }

    fn rotate_if_full(&mut self) {
        let is_resting = self
            .postponed
            .is_some_and(|since| since.elapsed() < AUDIT_RETRY_TIME);
        if self.journal.call_bytes() < self.file_bytes || is_resting {
            return;
        }
        // A flood that outruns the keeper waits here, so that the files stay bounded.
        self.await_keeper();
        // While the leaving file cannot be emptied, the newest grows rather than overwrite it.
        if self.leaving().is_none() {
            self.attempt(|journal| journal.rotate(keep::LEAVING));
        }
        self.postponed = (self.journal.call_bytes() >= self.file_bytes).then(Instant::now);
        self.start_keeper();
    }

    /// The series, if lines are leaving it.
    fn leaving(&self) -> Option<&Series> {
        self.journal.series().filter(|series| {
            series
                .path(keep::LEAVING)
                .metadata()
                .is_ok_and(|file| file.len() > 0)
        })
    }

    fn start_keeper(&mut self) {
        let Some(series) = self.leaving().cloned() else {
            return;
        };
        let (identity, file_bytes) = (self.identity.clone(), self.file_bytes);
        let keeper = std::thread::Builder::new().spawn(move || {
            if let Err(error) = keep::run(&series, &identity, file_bytes) {
                tracing::error!("cannot put away the oldest lines of the audit log: {error}");
            }
        });
        self.keeper = keeper.ok();
    }

    fn await_keeper(&mut self) {
        if let Some(keeper) = self.keeper.take() {
            keeper.join().ok();
        }
    }
}
