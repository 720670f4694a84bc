//! A runtime whose time is simulated, although its sockets and files are real.
//!
//! A millisecond passes whenever every task is waiting. Timeouts thus cost no real time, and a
//! busy machine cannot make a sound node look slow, which would be a fault beyond the schedule's.

use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, advance, sleep};

const TICK: Duration = Duration::from_millis(1);

pub fn simulate<T>(test: impl Future<Output = T>) -> T {
    if std::env::var_os("DMUSS_LOG").is_some() {
        tracing_subscriber::fmt().with_test_writer().try_init().ok();
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap();
    // tokio jumps to the next timer even while bytes are on their way, so one is always near.
    runtime.spawn(async {
        loop {
            sleep(TICK).await;
        }
    });
    // It also holds time still while a blocking thread runs, and an upload's thread may be waiting
    // for a timeout. Time then passes no faster than the real one.
    let beat = Arc::new(Notify::new());
    let weak = Arc::downgrade(&beat);
    std::thread::spawn(move || {
        while weak.upgrade().map(|beat| beat.notify_one()).is_some() {
            std::thread::sleep(4 * TICK);
        }
    });
    runtime.spawn(async move {
        loop {
            let before = Instant::now();
            beat.notified().await;
            if Instant::now() == before {
                advance(2 * TICK).await;
            }
        }
    });
    runtime.block_on(test)
}

/// Polls until `condition` holds. False if it does not within two minutes.
pub async fn eventually(every: Duration, mut condition: impl AsyncFnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition().await {
        if Instant::now() > deadline {
            return false;
        }
        sleep(every).await;
    }
    true
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}
