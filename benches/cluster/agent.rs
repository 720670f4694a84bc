//! Reads through the agent, beside OpenBao.

use crate::bao::Bao;
use crate::daemons::Daemons;
use crate::http::{Server, patiently};
use crate::measure::{Verdict, in_turn, print_row, size};
use crate::process::Process;
use crate::{Bench, MIB, Result, data};
use dmuss::{admin::Batch, ports::Ports};
use std::time::Duration;

struct Agent {
    server: Server,
    process: Process,
    _ports: Ports,
}

impl Agent {
    fn start(bench: &Bench, daemons: &Daemons, flags: &[&str]) -> Result<Self> {
        let (mut ports, token) = (Ports::default(), "a-token-for-the-benchmark");
        let server = Server {
            address: ports.address("agent")?,
            token: token.into(),
        };
        std::fs::write(daemons.path("token"), token)?;
        let mut command = daemons.as_user("alice");
        command.args([
            "agent",
            "--log-level",
            "error",
            "--listen",
            &server.address.to_string(),
        ]);
        let process = Process::spawn(
            command
                .args(flags)
                .arg("--token-file")
                .arg(daemons.path("token")),
        )?;
        bench.runtime.block_on(patiently(async || {
            server.connect().await?.ask("GET", "sys/health", "").await
        }))?;
        Ok(Self {
            server,
            process,
            _ports: ports,
        })
    }
}

/// A cluster in which alice has so many secrets, and their names.
fn stocked(bench: &Bench, count: u64) -> Result<(Daemons, Vec<String>)> {
    let daemons = Daemons::start(bench, crate::RESILIENT)?;
    let names = Vec::from_iter((0..count).map(|number| format!("app{}/key{number}", number / 20)));
    let batch = names.iter().try_fold(Batch::new(), |batch, name| {
        batch.put("alice", name, data::value_of(name))
    })?;
    bench.runtime.block_on(daemons.admin()?.write(batch))?;
    Ok((daemons, names))
}

pub fn reads(bench: &Bench) -> Result {
    let (daemons, names) = stocked(bench, 100)?;
    let (bao, time) = (
        Bao::start(bench, &names)?,
        Duration::from_secs(3) / bench.shrink as u32,
    );
    let strict = Agent::start(bench, &daemons, &[])?;
    let stale = Agent::start(bench, &daemons, &["--max-stale", "1s"])?;
    for (connections, from) in [(1, "1 connection"), (64, "64 connections")] {
        let reads = |server: &Server| server.reads(connections, &names, time);
        let [consistent, remembered, baseline] = in_turn(
            bench.samples,
            [
                &mut || reads(&strict.server),
                &mut || reads(&stale.server),
                &mut || reads(&bao.server),
            ],
        )?;
        bao.check_leader(bench)?;
        for (mode, rate, target) in [
            ("fully consistent", consistent, 2.0),
            ("`--max-stale 1s`", remembered, 5.0),
        ] {
            let verdict = match connections {
                1 => Verdict::NoTarget,
                _ => Verdict::AtLeast(rate / baseline, target, "×"),
            };
            print_row(
                &format!("Reads through the agent, {mode}, {from}"),
                &format!("{rate:.0}/s"),
                &format!("{baseline:.0}/s"),
                verdict,
            );
        }
    }
    Ok(())
}

pub fn memory(bench: &Bench) -> Result {
    let (daemons, names) = stocked(bench, 10_000 / bench.shrink)?;
    for (mode, flags) in [
        ("fully consistent", &[][..]),
        ("`--max-stale 1s`", &["--max-stale", "1s"]),
    ] {
        let agent = Agent::start(bench, &daemons, flags)?;
        let read = async |names: &[String]| {
            let mut connection = agent.server.connect().await?;
            for name in names {
                connection.read(name).await?;
            }
            connection.ask("LIST", "secret/metadata", "").await
        };
        // Twice, with a change in between, after which it holds two commits for a moment.
        for _ in 0..2 {
            let readers = names.chunks(names.len().div_ceil(64)).map(read);
            bench
                .runtime
                .block_on(futures_util::future::try_join_all(readers))?;
            daemons.put(bench, &names[0])?;
        }
        let peak = agent.process.peak_bytes()?;
        print_row(
            &format!(
                "Peak memory of the agent, {mode}, each of {} secrets read",
                names.len()
            ),
            &size(peak),
            "",
            Verdict::AtMost((peak / MIB) as f64, 64.0, " MiB"),
        );
    }
    Ok(())
}
