//! How soon a watcher has a new value, and what watchers cost while they wait.

use crate::daemons::Daemons;
use crate::measure::{Verdict, duration, in_turn, print_row, quantile, time};
use crate::{Bench, Result, data};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

pub fn delay(bench: &Bench) -> Result {
    let daemons = Daemons::start(bench, crate::RESILIENT)?;
    let (admin, alice) = (daemons.admin()?, daemons.user("alice")?);
    let mut watch = alice.watch("db")?;
    let mut delays = bench.runtime.block_on(async {
        watch.next().await?;
        let mut delays = Vec::new();
        for number in 0..1000 / bench.shrink {
            let value = data::value_of(&number.to_string());
            let put = async {
                Result::<Instant>::Ok(
                    admin
                        .put("alice", "db/password", &value)
                        .await
                        .map(|_| Instant::now())?,
                )
            };
            let see = async {
                watch.next().await?;
                data::expect_same(&alice.get("db/password").await?, &value).map(|()| Instant::now())
            };
            let (acknowledged, seen) = tokio::try_join!(put, see)?;
            delays.push(seen.saturating_duration_since(acknowledged).as_secs_f64());
        }
        Result::<Vec<f64>>::Ok(delays)
    })?;
    let [median, p99] = [0.5, 0.99].map(|share| quantile(&mut delays, share));
    print_row(
        "From a put's acknowledgement to a watcher's new value",
        &format!("median {}, p99 {}", duration(median), duration(p99)),
        "",
        Verdict::AtMost(p99 * 1e3, 50.0, " ms"),
    );
    Ok(())
}

/// Each watcher is a client of bob's with connections of its own. Alice shares two nodes with him.
pub fn idle(bench: &Bench) -> Result {
    let count = 1000 / bench.shrink;
    let [watched, bare] = [(); 2].map(|()| Daemons::start(bench, crate::RESILIENT));
    let (watched, bare, mut watchers) = (watched?, bare?, JoinSet::new());
    let (woke, mut wakes) = tokio::sync::mpsc::unbounded_channel();
    for _ in 0..count {
        let (mut watch, woke) = (watched.user("bob")?.watch("db")?, woke.clone());
        bench.runtime.block_on(watch.next())?;
        watchers.spawn_on(
            async move { woke.send(watch.next().await.is_ok()) },
            bench.runtime.handle(),
        );
    }

    // Long enough for every watcher's pings, and for its check that nothing prompts.
    let rest = Duration::from_secs(120) / bench.shrink as u32;
    let used = || [&watched, &bare].map(|daemons| daemons.processes["nodes/n1"].cpu_seconds());
    let before = used();
    std::thread::sleep(rest);
    let mut shares = Vec::new();
    for (before, after) in before.into_iter().zip(used()) {
        shares.push((after? - before?) / rest.as_secs_f64() * 100.0);
    }
    print_row(
        &format!("A node's share of a core, with {count} idle watchers against none"),
        &format!("{:.2}%", shares[0]),
        &format!("{:.2}%", shares[1]),
        Verdict::AtMost(shares[0], 2.0, "%"),
    );

    let admins = [watched.admin()?, bare.admin()?];
    let put = |side: usize, user| {
        time(|| {
            bench
                .runtime
                .block_on(admins[side].put(user, "key", "value"))
        })
    };
    let [with, without] = in_turn(
        60 * bench.samples,
        [&mut || put(0, "alice"), &mut || put(1, "alice")],
    )?;
    print_row(
        "A `put` for another user, in the same",
        &duration(with),
        &duration(without),
        Verdict::AtMost(with / without, 1.2, "×"),
    );
    if !wakes.is_empty() {
        return Err("a watcher woke for nothing".into());
    }

    let put = admins[0].put("bob", "db/key", "value");
    let all = time(|| {
        bench.runtime.block_on(put)?;
        match (0..count).all(|_| wakes.blocking_recv() == Some(true)) {
            true => Result::<()>::Ok(()),
            false => Err("a watcher failed".into()),
        }
    })?;
    print_row(
        "From a `put` for their user until all of them have seen it",
        &duration(all),
        "",
        Verdict::NoTarget,
    );
    Ok(())
}
