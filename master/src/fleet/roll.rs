//! The nodes' health, shared between tasks.

use crate::model::health::{Health, Stock, Tick};
use crate::model::{stand_ins, state::State};
use dmuss_proto::lock;
use std::sync::Mutex;
use tokio::sync::Notify;

pub struct Roll {
    health: Mutex<Health>,
    repair_needed: Notify,
}

impl Roll {
    pub fn new(health: Health) -> Self {
        Self {
            health: health.into(),
            repair_needed: Notify::new(),
        }
    }

    pub fn with<T>(&self, access: impl FnOnce(&mut Health) -> T) -> T {
        access(&mut lock(&self.health))
    }

    pub fn note_stock(&self, node: &str, asked_at: Tick, stock: Stock, state: &State) {
        let is_whole = stock.missing.is_empty();
        let mut health = lock(&self.health);
        health.note_stock(node, asked_at, stock);
        // The repairer records a change among the stand-ins.
        if stand_ins::review(&mut health, state).is_some() || !is_whole {
            self.repair_needed.notify_one();
        }
    }

    pub async fn repair_needed(&self) {
        self.repair_needed.notified().await;
    }
}
