//! What becomes of the oldest file of the shared log: each caller's lines move to files of that
//! caller's own, where only its later lines can push them out.

use super::check::{Summary, check};
use super::files::Series;
use super::journal::{Destination, Journal};
use super::line::{self, Chained, Heading};
use super::signature::Trust;
use dmuss_input::limits::{AUDIT_OLD_FILES, AUDIT_READER_FRACTION};
use dmuss_proto::{Error, Result, folder::write_private, identity::Identity};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::{io, sync::Arc};

/// The age of the shared file whose lines are on their way out.
pub const LEAVING: u32 = AUDIT_OLD_FILES + 1;

/// Empties the leaving file into its callers' files. After a crash or an error
/// this is done again, which may keep some lines twice but loses none.
pub fn run(shared: &Series, identity: &Arc<Identity>, file_bytes: u64) -> Result<()> {
    let path = shared.path(LEAVING);
    let file = fs::read(&path).map_err(Error::file("read", &path))?;
    let trust = Trust::read(
        identity.principal.clone(),
        &[identity.folder.join("ca.pem")],
    )?;
    // The kept lines are signed anew, which must not make a forged one look true.
    let summary = match vet(&file, shared, &trust) {
        Ok(summary) => summary,
        Err(cause) => {
            let aside = shared.unverified();
            tracing::error!(
                "an old file of the audit log stays as {}: {cause}",
                aside.display()
            );
            return fs::rename(&path, aside).map_err(Error::file("rename", &path));
        }
    };
    for (who, lines) in by_caller(&file, &summary) {
        let is_reader = who.starts_with("user/") || who.starts_with("node/");
        let file_bytes = file_bytes / if is_reader { AUDIT_READER_FRACTION } else { 1 };
        let own = shared.of(&who);
        keep(&own, &lines, identity, file_bytes).map_err(Error::file("write", &own.path(0)))?;
    }
    File::open(shared.folder())?.sync_all()?;
    // Were it deleted, whoever has just listed the log's files would fail to read one.
    write_private(&path, b"")
}

/// Checks the leaving file, and that it ends where the next begins.
fn vet(file: &[u8], shared: &Series, trust: &Trust) -> Result<Summary> {
    let mut summary = check(file, trust, None).map_err(Error::format)?;
    let next = fs::read(shared.path(LEAVING - 1)).unwrap_or_default();
    let first = line::split(&next).next().unwrap_or_default();
    let next = check(first, trust, None).unwrap_or_default();
    if next.after().is_some_and(|after| after != summary.end) {
        return Err(Error::format("it does not end where the next file begins"));
    }
    if summary.is_vouched_for_by(&next) {
        summary.tail = 0..0;
    }
    Ok(summary)
}

/// The fields of each caller's lines, as they are to be kept.
fn by_caller(file: &[u8], summary: &Summary) -> BTreeMap<String, Vec<String>> {
    let mut callers = BTreeMap::<_, Vec<_>>::new();
    for (number, text) in (1..).zip(line::split(file)) {
        let Ok(Heading { who, action, .. }) = serde_json::from_slice(text) else {
            continue;
        };
        if action == line::CHECKPOINT {
            continue;
        }
        let mut fields = match Chained::parse(text) {
            Some(line) => format!("{},\"shared_line\":{}", line.fields, line.position.line),
            None => {
                let text = String::from_utf8_lossy(text.trim_ascii_end());
                text.strip_suffix('}').unwrap_or(&text).to_owned()
            }
        };
        let mut unsigned = summary.adopted.iter().chain([&summary.tail]);
        if unsigned.any(|lines| lines.contains(&number)) {
            fields += ",\"unsigned\":true";
        }
        callers.entry(who).or_default().push(fields);
    }
    callers
}

fn keep(
    own: &Series,
    lines: &[String],
    identity: &Arc<Identity>,
    file_bytes: u64,
) -> io::Result<()> {
    let mut journal = Journal::new(Destination::files(own)?, identity.clone());
    for fields in lines {
        if journal.call_bytes() >= file_bytes {
            journal.rotate(AUDIT_OLD_FILES)?;
        }
        journal.append(fields)?;
    }
    journal.stop()
}
