//! How far a long job has come, for the admin who waits on it.

use dmuss_proto::{lock, v1};
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<v1::Progress>>);

impl Progress {
    pub fn begin(&self, step: impl Into<String>, total_bytes: u64) {
        *lock(&self.0) = v1::Progress {
            step: step.into(),
            total_bytes,
            ..Default::default()
        };
    }

    pub fn advance(&self, bytes: usize) {
        lock(&self.0).done_bytes += bytes as u64;
    }

    pub fn now(&self) -> v1::Progress {
        lock(&self.0).clone()
    }
}
