//! `recover`.

use super::args::RecoverArgs;
use super::exit_code;
use super::output::{Bar, counted, say};
use dmuss_input::format_size;
use dmuss_proto::{ErrorKind, Result};
use dmuss_recover::{Listener, Report, Request, UNSURE};
use std::{path::Path, process::ExitCode};

impl Listener for Bar {
    fn warn(&mut self, warning: String) {
        self.clear();
        say!("warning: {warning}");
    }

    fn progress(&mut self, done_bytes: u64) {
        self.update("recovering", done_bytes, 0);
    }
}

pub fn run(args: RecoverArgs) -> Result<ExitCode> {
    let request = Request {
        out: args.out,
        folders: args.folders,
        master_key: args.master_key,
        commit: args.commit.unwrap_or_default(),
    };
    let mut bar = Bar::new();
    let report = dmuss_recover::recover(&request, &mut bar);
    bar.clear();
    let report = report?;
    describe(&report, &request.out);
    if report.is_complete() {
        return Ok(ExitCode::SUCCESS);
    }
    say!("error: these copies do not determine every current secret");
    Ok(exit_code(ErrorKind::TooFewNodes))
}

fn describe(report: &Report, out: &Path) {
    say!("verified with {}", report.key);
    match report.commit {
        Some(stamp) => say!("the secrets are those of commit {stamp}"),
        None => say!("the shares were read without a commit"),
    };
    for user in report.users.iter().filter(|user| user.secrets > 0) {
        let (secrets, size) = (counted(user.secrets, "secret"), format_size(user.bytes));
        let folder = out.join(&user.name);
        say!("wrote {secrets}, {size}, to {}", folder.display());
    }
    if report.users.is_empty() {
        say!("there are none, so nothing was written");
    }
    for user in &report.users {
        if user.unsure > 0 {
            say!(
                "unsure: wrote {} to {}; what is there may have been replaced or deleted since",
                counted(user.unsure, "value"),
                out.join(UNSURE).join(&user.name).display()
            );
        }
        for doubt in &user.doubts {
            say!("missing: {}: {doubt}", user.name);
        }
        for missing in &user.missing {
            say!("missing: {}/{}: {}", user.name, missing.name, missing.cause);
        }
    }
    for advice in &report.advice {
        say!("hint: {advice}");
    }
}
