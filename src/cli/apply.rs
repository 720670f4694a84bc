//! `apply`.

use super::admin::{Session, mention};
use super::args::ApplyArgs;
use super::output::{emit, say};
use super::prompt::{can_ask, confirm};
use dmuss::admin::{ApplyOptions, Preview, Status, provision};
use dmuss_input::format_size;
use dmuss_proto::Result;
use std::path::Path;

impl Session<'_> {
    pub async fn apply(&self, args: &ApplyArgs) -> Result<()> {
        let Some(file) = &args.topology else {
            return self.rewritten(self.admin.abort_apply().await);
        };
        let target = super::read_topology(file)?;
        let mut options = ApplyOptions::default();
        options.destroy_secrets = args.destroy_secrets;
        // Also before a real run, so that no identity is issued for a change that the master refuses.
        let Preview {
            changes, outcome, ..
        } = self.admin.preview(&target, options).await?;
        self.bar.clear();
        if args.dry_run {
            let lines =
                String::from_iter(changes.iter().map(|change| format!("{}\n", change.text)));
            emit(format!(
                "{lines}would rewrite {} ({} bytes)\n",
                format_size(outcome.bytes),
                outcome.bytes
            ))?;
            mention(&outcome, "");
            return Ok(());
        }
        let weakening = Vec::from_iter(changes.iter().filter(|change| change.weakens));
        weakening
            .iter()
            .for_each(|change| say!("warning: this will {}", change.text));
        if !weakening.is_empty() && !args.yes && can_ask() {
            confirm("The cluster will promise less than it does now. Go on?").await?;
        }
        let dir = args
            .dir
            .clone()
            .unwrap_or_else(|| super::cluster_folder(self.identity));
        let Status {
            topology: current,
            target: under_way,
            ..
        } = self.admin.status().await?;
        if !args.no_issue {
            let certificate = |file: &Path| std::fs::read(file).ok();
            let before = Vec::from_iter(
                super::cert::certificate_files(&dir)
                    .iter()
                    .filter_map(|file| certificate(file)),
            );
            for folder in provision::extend_during(
                &current,
                under_way.as_deref(),
                &target,
                self.identity,
                &dir,
            )? {
                if certificate(&folder.join("cert.pem")).is_some_and(|now| before.contains(&now)) {
                    say!(
                        "kept the certificate in {}; if that name was removed since it was issued, it needs a new one",
                        folder.display()
                    );
                    continue;
                }
                let start = if folder.starts_with(dir.join("nodes")) {
                    "; start it with `dmuss node`, unless `dmuss up` is running"
                } else {
                    ""
                };
                say!("issued {}{start}", folder.display());
            }
        }
        for folder in provision::readdress(&current, &target, &dir)? {
            say!(
                "wrote the new address into {}; a daemon uses it once restarted",
                folder.display()
            );
        }
        self.rewritten(self.admin.apply(&target, options).await)
    }
}
