//! Calling many nodes, and waiting for enough of them rather than for all.

use crate::model::fault::{Failures, Fault};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// Waits for the calls. Once `enough` holds with every unfinished call counted as failed, those
/// that are `expected` get `grace` more, and then the rest are dropped. Adds to `failures`.
pub async fn gather<F: Future<Output = Result<(), Fault>>>(
    calls: Vec<(String, F)>,
    failures: &mut Failures,
    enough: impl Fn(&Failures) -> bool,
    expected: impl Fn(&str) -> bool,
    grace: Duration,
) {
    let started = Instant::now();
    let mut awaited = 0;
    let mut pending = FuturesUnordered::new();
    for (node, call) in calls {
        let expected = expected(&node);
        awaited += usize::from(expected);
        failures.insert(node.clone(), Fault::timeout());
        pending.push(async move { (node, expected, call.await) });
    }
    let mut deadline = None;
    loop {
        if deadline.is_none() && enough(failures) {
            // What took the others long may take a healthy straggler longer.
            deadline = Some(Instant::now() + grace + started.elapsed());
        }
        let next = match deadline {
            None => pending.next().await,
            Some(_) if awaited == 0 => None,
            Some(deadline) => timeout_at(deadline, pending.next()).await.ok().flatten(),
        };
        let Some((node, expected, outcome)) = next else {
            return;
        };
        awaited -= usize::from(expected);
        match outcome {
            Ok(()) => failures.remove(&node),
            Err(error) => failures.insert(node, error),
        };
    }
}
