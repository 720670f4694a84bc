//! Reads and writes of 100 bytes.

use crate::daemons::Daemons;
use crate::measure::{Verdict, duration, in_turn, median, print_row, time};
use crate::{Bench, Result, TOPOLOGIES, bare, data, process};
use dmuss::user::Client;
use futures_util::future::try_join_all;
use rustix::process::Signal;
use std::cell::Cell;
use std::time::{Duration, Instant};

const NAME: &str = "db/password";

fn with_a_secret(bench: &Bench, topology: &str) -> Result<Daemons> {
    let daemons = Daemons::start(bench, topology)?;
    daemons.put(bench, NAME).map(|()| daemons)
}

pub async fn checked_get(client: &Client, name: &str) -> Result {
    data::expect_same(&client.get(name).await?, &data::value_of(name))
}

pub fn warm(bench: &Bench) -> Result {
    for (name, topology) in TOPOLOGIES {
        let daemons = with_a_secret(bench, topology)?;
        let client = daemons.user("alice")?;
        let nodes = bare::own_nodes(&daemons.path("users/alice"))?;
        let runtime = bare::one_thread()?;
        let mut product = || time(|| runtime.block_on(checked_get(&client, NAME)));
        let mut baseline = || time(|| runtime.block_on(bare::call_all(&nodes)));
        // Few enough that the audit log still takes a line for each read.
        let [product, baseline] = in_turn(1001, [&mut product, &mut baseline])?;
        print_row(
            &format!("`get` 100 B, warm client, {name}"),
            &duration(product),
            &duration(baseline),
            Verdict::AtMost(product / baseline, 3.0, "×"),
        );
    }
    Ok(())
}

/// Counts round trips by putting the nodes so far away that nothing else matters.
pub fn trips(bench: &Bench) -> Result {
    let delay = Some(Duration::from_millis(25));
    let daemons = Daemons::start_distant(bench, crate::RESILIENT, delay)?;
    let admin = daemons.admin()?;
    // With the filler, this placement is too large to be merged with the later ones.
    let batch = dmuss::admin::Batch::new().put("alice", "filler", vec![0; 1 << 18])?;
    let batch = batch.put("alice", NAME, data::value_of(NAME))?;
    bench.runtime.block_on(admin.write(batch))?;
    let client = daemons.user("alice")?;
    let nodes = bare::own_nodes(&daemons.path("users/alice"))?;
    let get = || time(|| bench.runtime.block_on(checked_get(&client, NAME)));
    let call = || time(|| bench.runtime.block_on(bare::call_all(&nodes)));
    get().and(call())?;
    for (state, writer) in [
        ("store unchanged", None),
        ("first after a put for another user", Some("bob")),
        ("first after a put of that secret", Some("alice")),
    ] {
        let mut product = || {
            if let Some(user) = writer {
                let put = admin.put(user, NAME, data::value_of(NAME));
                bench.runtime.block_on(put)?;
            }
            get()
        };
        let [seconds, trip] = in_turn(bench.samples, [&mut product, &mut { call }])?;
        print_row(
            &format!("`get` 100 B, warm client, nodes 50 ms away, {state}"),
            &duration(seconds),
            &duration(trip),
            Verdict::AtMost((seconds / trip).round(), 2.0, " trips"),
        );
    }
    Ok(())
}

pub fn cold(bench: &Bench) -> Result {
    for (name, topology) in TOPOLOGIES {
        let daemons = with_a_secret(bench, topology)?;
        let mut call = bare::command("call", &daemons.path("users/alice"))?;
        let mut product = || time(|| daemons.cold_get(NAME));
        let mut baseline = || time(|| process::run(&mut call));
        let [product, baseline] = in_turn(20 * bench.samples, [&mut product, &mut baseline])?;
        print_row(
            &format!("`get` 100 B, cold command, {name}"),
            &duration(product),
            &duration(baseline),
            Verdict::AtMost(product / baseline, 2.0, "×"),
        );
    }
    Ok(())
}

/// Stops each of alice's nodes in turn, and reports the one that costs the most. Every read is by
/// a client that has not yet seen the node fail.
pub fn hung(bench: &Bench) -> Result {
    let daemons = with_a_secret(bench, crate::RESILIENT)?;
    let (bytes, folder) = (16 * crate::MIB, bench.scratch()?);
    let file = folder.path().join(data::FILE);
    data::random_file(&file, bytes)?;
    process::run(daemons.as_admin().args(["put", "alice/data"]).arg(&file))?;
    let large = std::fs::read(&file)?;

    let compare = |work: &str, name: &str, value: &[u8], warm: bool| {
        let mut worst = [0.0, f64::INFINITY];
        for node in &daemons.topology.users[0].1 {
            let node = &daemons.processes[&format!("nodes/{node}")];
            let sample = |signal| {
                let client = daemons.user("alice")?;
                let get = || Result::<_>::Ok(bench.runtime.block_on(client.get(name))?);
                if warm {
                    get()?;
                }
                node.signal(signal)?;
                let started = Instant::now();
                let found = match warm {
                    true => get()?.to_vec(),
                    false => process::run(daemons.as_user("alice").args(["get", name]))?,
                };
                let seconds = started.elapsed().as_secs_f64();
                node.signal(Signal::CONT)?;
                data::expect_same(&found, value).map(|()| seconds)
            };
            let (mut hung, mut well) = (|| sample(Signal::STOP), || sample(Signal::CONT));
            let [hung, well] = in_turn(bench.samples, [&mut hung, &mut well])?;
            if hung - well > worst[0] - worst[1] {
                worst = [hung, well];
            }
        }
        print_row(
            &format!("One node hung: {work}"),
            &duration(worst[0]),
            &duration(worst[1]),
            Verdict::AtMost((worst[0] - worst[1]) * 1e3, 100.0, " ms more"),
        );
        Result::<_>::Ok(())
    };
    let small = data::value_of(NAME);
    compare("100 B, cold command", NAME, &small, false)?;
    compare("100 B, warm client", NAME, &small, true)?;
    compare("16 MiB, cold command", data::FILE, &large, false)?;
    compare("16 MiB, warm client", data::FILE, &large, true)
}

/// Each writer has its own connection, and waits for each receipt. They write for all four users.
pub fn writers(bench: &Bench) -> Result {
    for (name, topology) in TOPOLOGIES {
        let daemons = Daemons::start(bench, topology)?;
        let admins: Vec<_> = (0..64).map(|_| daemons.admin()).collect::<Result<_>>()?;
        let written = Cell::new(0);
        let secret = |number: usize| (data::USERS[number % 4].0, format!("key/{number}"));
        let rate = |writers: usize, seconds: f64| {
            let (started, before) = (Instant::now(), written.get());
            let write = async |admin: &dmuss::admin::Client| {
                while started.elapsed().as_secs_f64() < seconds {
                    let (user, name) = secret(written.replace(written.get() + 1));
                    admin.put(user, &name, data::value_of(&name)).await?;
                }
                Result::<_>::Ok(())
            };
            let all = try_join_all(admins[..writers].iter().map(write));
            bench.runtime.block_on(all)?;
            Ok((written.get() - before) as f64 / started.elapsed().as_secs_f64())
        };
        rate(admins.len(), 0.1)?;
        let (mut many, mut one) = (|| rate(admins.len(), 1.0), || rate(1, 1.0));
        let [many, one] = in_turn(bench.samples, [&mut many, &mut one])?;
        let mut found = 0;
        for (user, _) in data::USERS {
            found += bench.runtime.block_on(check_all(&daemons.user(user)?))?;
        }
        if found != written.get() {
            return Err(format!("{found} of {} secrets came back", written.get()).into());
        }
        print_row(
            &format!("64 writers of 100 B against one, {name}"),
            &format!("{many:.0} puts/s"),
            &format!("{one:.0} puts/s"),
            Verdict::AtLeast(many / one, 10.0, "×"),
        );
    }
    Ok(())
}

/// Checks that each of a user's secrets has the value that goes with its name, and counts them.
pub async fn check_all(client: &Client) -> Result<usize> {
    let (mut secrets, mut count) = (client.download_all("").await?, 0);
    while let Some(secret) = secrets.next_secret() {
        let mut value = Vec::new();
        while let Some(chunk) = secrets.next_chunk().await? {
            value.extend_from_slice(&chunk);
        }
        data::expect_same(&value, &data::value_of(&secret.name))?;
        count += 1;
    }
    Ok(count)
}

/// The median time of `count` runs.
pub fn repeated(count: usize, mut work: impl FnMut() -> Result) -> Result<f64> {
    let samples = (0..count).map(|_| time(&mut work));
    Ok(median(samples.collect::<Result<_>>()?))
}
