//! `audit-log verify`.

use super::args::AuditLogCommand;
use super::output::{counted, emit, say};
use dmuss_daemon::verify::{Options, Report, verify};
use dmuss_proto::Result;
use std::process::ExitCode;

pub fn run(command: AuditLogCommand) -> Result<ExitCode> {
    let AuditLogCommand::Verify {
        folder,
        ca,
        file,
        expect,
    } = command;
    let options = Options {
        authorities: ca,
        files: file,
        expected: expect,
    };
    let report = verify(&folder, &options)?;
    for warning in &report.warnings {
        say!("warning: {warning}");
    }
    if report.faults.is_empty() {
        emit(summary(&report))?;
        return Ok(ExitCode::SUCCESS);
    }
    emit(report.faults.join("\n") + "\n")?;
    say!(
        "error: the log is not as the daemon wrote it; keep these files, and compare them with any copy that you have"
    );
    Ok(ExitCode::FAILURE)
}

fn summary(report: &Report) -> String {
    let (lines, files) = (counted(report.lines, "line"), counted(report.files, "file"));
    let mut text = match report.unsigned_lines {
        0 => format!("checked {lines} in {files}; all are as the daemon signed them\n"),
        unsigned => format!(
            "checked {lines} in {files}; {} are as the daemon signed them, and {unsigned} are not signed\n",
            report.lines.saturating_sub(unsigned)
        ),
    };
    if let Some(last) = &report.last {
        let state = if last.stopped {
            "had stopped"
        } else {
            "was running"
        };
        text += &format!(
            "the log ends at line {}, when the daemon {state}, with the hash {}\n",
            last.line, last.hash
        );
    }
    text
}
