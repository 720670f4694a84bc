//! `agent`.

use super::args::AgentArgs;
use super::daemon::{interrupted, start_logging};
use dmuss_agent::{Agent, Options};
use dmuss_proto::Result;
use std::path::Path;
use tokio::signal::unix::{SignalKind, signal};

/// On one thread: a request is less work than waking another thread for it.
pub fn run(identity: &Path, args: AgentArgs) -> Result<()> {
    start_logging(args.log, "agent".into());
    let options = Options {
        listen: args.listen,
        token_file: args.token_file,
        tls: args.tls_cert.zip(args.tls_key),
        hosts: args.allow_host,
        mount: args.mount,
        max_stale: args.max_stale.unwrap_or_default(),
        metrics: args.metrics,
    };
    super::on_one_thread(async {
        let (mut hangups, interrupted) = (signal(SignalKind::hangup())?, interrupted()?);
        let agent = Agent::bind(identity, options)?;
        tracing::info!("listening on {}", agent.url());
        let reloading = async {
            while hangups.recv().await.is_some() {
                agent.reload();
                tracing::info!("reloaded");
            }
        };
        tokio::select! {
            () = agent.run(interrupted) => {}
            () = reloading => {}
        }
        Ok(())
    })
}
