//! More readers than the machine can serve at once.

use crate::daemons::Daemons;
use crate::measure::{Verdict, duration, print_row, quantile, size};
use crate::scale::{name_of, print_growth, print_memory};
use crate::small::checked_get;
use crate::{Bench, Result, bare, data};
use dmuss::admin::Batch;
use futures_util::future::{BoxFuture, FutureExt};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

const READER_COUNT: usize = 1000;
const SECRET_COUNT: u64 = 25;

struct Load {
    /// In seconds, for each reader.
    times: Vec<Vec<f64>>,
    errors: Vec<Box<dyn std::error::Error + Send + Sync>>,
    seconds: f64,
    /// The peak of any node after a third of the time.
    early_bytes: u64,
}

impl Load {
    /// The 99th percentile and the median, without each reader's `first` reads.
    fn tail(&self, first: usize) -> (f64, f64) {
        let mut times = Vec::from_iter(
            self.times
                .iter()
                .flat_map(|own| own.iter().skip(first).copied()),
        );
        (quantile(&mut times, 0.99), quantile(&mut times, 0.5))
    }

    fn figures(&self) -> String {
        let (count, (tail, median)) = (self.times.concat().len(), self.tail(0));
        let rate = count as f64 / self.seconds;
        format!(
            "{rate:.0}/s, median {}, p99 {}",
            duration(median),
            duration(tail)
        )
    }
}

/// Each reader has its own connections, and reads again as soon as it has an answer.
fn load<R: Send + Sync + 'static>(
    bench: &Bench,
    daemons: &Daemons,
    open: impl Fn(&str) -> Result<R>,
    read: fn(&R, String) -> BoxFuture<'_, Result>,
) -> Result<Load> {
    let period = Duration::from_secs(60) / bench.shrink as u32;
    let clients = (0..READER_COUNT).map(|reader| open(data::USERS[reader % 4].0));
    let clients: Vec<_> = clients.collect::<Result<_>>()?;
    let (mut readers, started) = (JoinSet::new(), Instant::now());
    for client in clients {
        let reader = async move {
            let (mut times, mut errors) = (Vec::new(), Vec::new());
            while started.elapsed() < period {
                let (name, asked) = (name_of(times.len() as u64 % SECRET_COUNT), Instant::now());
                errors.extend(read(&client, name).await.err());
                times.push(asked.elapsed().as_secs_f64());
            }
            (times, errors)
        };
        readers.spawn_on(reader, bench.runtime.handle());
    }
    std::thread::sleep(period / 3);
    let early_bytes = daemons.peak_bytes("nodes")?;
    let (times, errors): (Vec<_>, Vec<_>) =
        (bench.runtime.block_on(readers.join_all()).into_iter()).unzip();
    Ok(Load {
        times,
        errors: errors.into_iter().flatten().collect(),
        seconds: started.elapsed().as_secs_f64(),
        early_bytes,
    })
}

/// The baseline's readers make one empty call to each of their nodes in place of a `get`.
pub fn run(bench: &Bench) -> Result {
    let daemons = Daemons::start(bench, crate::RESILIENT)?;
    let mut batch = Batch::new();
    for (user, _) in data::USERS {
        for name in (0..SECRET_COUNT).map(name_of) {
            batch = batch.put(user, &name, data::value_of(&name))?;
        }
    }
    bench.runtime.block_on(daemons.admin()?.write(batch))?;
    let gets = load(
        bench,
        &daemons,
        |user| daemons.user(user),
        |client, name| async move { checked_get(client, &name).await }.boxed(),
    )?;
    let peak = daemons.peak_bytes("nodes")?;
    let nodes_of = |user: &str| bare::own_nodes(&daemons.path("users").join(user));
    let calls = load(bench, &daemons, nodes_of, |nodes, _| {
        bare::call_all(nodes).boxed()
    })?;

    let work = format!("{READER_COUNT} readers for {} s", 60 / bench.shrink);
    let verdict = Verdict::AtMost(gets.errors.len() as f64, 0.0, " errors");
    print_row(&work, &gets.figures(), &calls.figures(), verdict);
    for (first, which) in [(0, ""), (1, ", without each reader's first `get`")] {
        let work = format!("The same: the 99th percentile against the median{which}");
        let (tail, median) = gets.tail(first);
        print_growth(&work, tail, median, 3.0);
    }
    let work = "Peak memory of any node in the same, against that after a third";
    print_memory(work, peak, &size(gets.early_bytes));
    let mut errors = gets.errors.into_iter().chain(calls.errors);
    errors.next().map_or(Ok(()), Err)
}
