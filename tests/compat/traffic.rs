//! Reads and writes that go on while a cluster is upgraded.
//!
//! One thread stores rising numbers under each user's `counter`, and another reads them with the
//! released binary. No read may fail, or give less than was acknowledged before it began.

use crate::commands::USERS;
use crate::release::{Build, Shell};
use crate::support::{PATIENCE, Processes};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const MOST_CALLS: usize = 100_000;

#[derive(Default)]
struct Shared {
    attempted: [AtomicUsize; USERS.len()],
    acknowledged: [AtomicUsize; USERS.len()],
    writes: AtomicUsize,
    reads: AtomicUsize,
    /// Rises when the master is stopped and when it is back, so it is odd in between.
    outages: AtomicUsize,
    stop: AtomicBool,
}

impl Shared {
    fn write(&self, admin: &Shell, number: usize) {
        let user = number % USERS.len();
        admin.write_file("counter", number.to_string());
        self.attempted[user].store(number, SeqCst);
        let outages = self.outages.load(SeqCst);
        let output = admin.attempt(&format!("-i admin put {}/counter counter", USERS[user]));
        if output.status.success() {
            self.acknowledged[user].store(number, SeqCst);
            self.writes.fetch_add(1, SeqCst);
        } else {
            let excused = outages % 2 == 1 || self.outages.load(SeqCst) != outages;
            assert!(excused && output.status.code() == Some(4), "{output:?}");
        }
    }

    fn read(&self, reader: &Shell, user: usize) {
        let least = self.acknowledged[user].load(SeqCst);
        let value = reader.run(&format!("-i users/{} get counter", USERS[user]));
        let number = String::from_utf8(value).unwrap().parse().unwrap();
        let possible = least..=self.attempted[user].load(SeqCst);
        assert!(possible.contains(&number), "{number} is not {possible:?}");
        self.reads.fetch_add(1, SeqCst);
    }
}

pub struct Traffic {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Traffic {
    pub fn start(cluster: &Processes) -> Self {
        let (shared, shell) = (Arc::<Shared>::default(), Build::Old.shell(cluster));
        (0..USERS.len()).for_each(|number| shared.write(&shell, number));
        let repeat = |call: fn(&Shared, &Shell, usize)| {
            let (shared, shell) = (shared.clone(), shell.clone());
            thread::spawn(move || {
                let numbers = (USERS.len()..MOST_CALLS).take_while(|_| !shared.stop.load(SeqCst));
                numbers.for_each(|number| call(&shared, &shell, number));
            })
        };
        let threads = vec![
            repeat(Shared::write),
            repeat(|shared, shell, number| shared.read(shell, number % USERS.len())),
        ];
        Self { shared, threads }
    }

    /// Waits for a whole call for each user, besides one that may be under way.
    fn see_rise(&self, count: &AtomicUsize) {
        let (goal, started) = (count.load(SeqCst) + USERS.len() + 1, Instant::now());
        while count.load(SeqCst) < goal {
            let failed = self.threads.iter().any(JoinHandle::is_finished);
            assert!(!failed, "a read or a write has failed");
            assert!(started.elapsed() < 2 * PATIENCE, "the traffic stands still");
            thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn see_reads(&self) {
        self.see_rise(&self.shared.reads);
    }

    pub fn see_writes_and_reads(&self) {
        self.see_rise(&self.shared.writes);
        self.see_reads();
    }

    /// Lets writes fail for want of a master while `outage` runs.
    pub fn excuse_writes(&self, outage: impl FnOnce()) {
        self.shared.outages.fetch_add(1, SeqCst);
        outage();
        self.shared.outages.fetch_add(1, SeqCst);
    }

    /// Stops, and requires both builds to read the last of the writes.
    pub fn finish(mut self, cluster: &Processes) {
        self.shared.stop.store(true, SeqCst);
        for thread in self.threads.drain(..) {
            thread.join().expect("a read or a write has failed");
        }
        for reader in [Build::Old, Build::New].map(|build| build.shell(cluster)) {
            (0..USERS.len()).for_each(|user| self.shared.read(&reader, user));
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
