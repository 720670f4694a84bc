//! Doing something with the secrets of one commit, once or whenever they have changed.

use super::daemon::interrupted;
use super::output::say;
use dmuss::user::{Client, Snapshot, Watch};
use dmuss_input::limits::{MAX_SETTLE_PERIODS, WATCH_POLL_TIME};
use dmuss_proto::{Error, Result};
use std::convert::Infallible;
use std::time::Duration;
use tokio::time::timeout;

/// Runs `act` on the newest commit, and again if a rewrite has erased its shares meanwhile.
pub async fn once<T>(client: &Client, act: impl AsyncFnMut(&Snapshot) -> Result<T>) -> Result<T> {
    on_newest(async || client.snapshot().await, act).await
}

async fn on_newest<T>(
    mut newest: impl AsyncFnMut() -> Result<Snapshot>,
    mut act: impl AsyncFnMut(&Snapshot) -> Result<T>,
) -> Result<T> {
    loop {
        let snapshot = newest().await?;
        match act(&snapshot).await {
            Err(error) => snapshot.moved_on(error).await?,
            done => return done,
        };
    }
}

/// Runs `act` at once, and after each burst of changes. A failure is told once, and ends nothing.
pub async fn follow(
    client: &Client,
    prefix: &str,
    settle: Duration,
    mut act: impl AsyncFnMut(&Snapshot) -> Result<()>,
) -> Result<Infallible> {
    let watch = client.watch(prefix)?;
    let mut watch = watch.on_outage(|error| say!("warning: waiting for the nodes: {error}"));
    let mut failure = None::<Error>;
    loop {
        // A failure may pass without any change, as when a disk was full.
        let changed = match failure.is_some() {
            true => timeout(WATCH_POLL_TIME, watch.next())
                .await
                .map_or(Ok(()), |next| next.map(drop)),
            false => watch.next().await.map(drop),
        };
        let outcome = match changed {
            Ok(()) => {
                timeout(settle * MAX_SETTLE_PERIODS, quiet(&mut watch, settle))
                    .await
                    .ok();
                on_newest(async || watch.catch_up().await, &mut act).await
            }
            Err(error) => Err(error),
        };
        match (&outcome, &failure) {
            (Err(error), Some(last)) if error.to_string() == last.to_string() => {}
            (Err(error), _) => say!("warning: keeping the last values: {error}"),
            (Ok(()), _) => {}
        }
        failure = outcome.err();
    }
}

async fn quiet(watch: &mut Watch, period: Duration) {
    while !period.is_zero() && matches!(timeout(period, watch.next()).await, Ok(Ok(_))) {}
}

/// Runs `act`, and then [follows](follow) every secret until Ctrl-C. Only a first failure ends it.
pub async fn until_interrupted(
    client: &Client,
    mut act: impl AsyncFnMut(&Snapshot) -> Result<()>,
) -> Result<()> {
    let interrupted = interrupted()?;
    let following = async {
        once(client, &mut act).await?;
        follow(client, "", Duration::ZERO, act).await
    };
    tokio::select! {
        () = interrupted => Ok(()),
        Err(error) = following => Err(error),
    }
}
