//! The nodes' health, shared between tasks.

use crate::model::health::{Health, Stock, Tick};
use dmuss_proto::lock;
use std::sync::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Roll {
    health: Mutex<Health>,
    repair_needed: Notify,
}

impl Roll {
    pub fn with<T>(&self, access: impl FnOnce(&mut Health) -> T) -> T {
        access(&mut lock(&self.health))
    }

    pub fn note_stock(&self, node: &str, asked_at: Tick, stock: Stock) {
        let is_whole = stock.missing.is_empty();
        lock(&self.health).note_stock(node, asked_at, stock);
        if !is_whole {
            self.repair_needed.notify_one();
        }
    }

    pub async fn repair_needed(&self) {
        self.repair_needed.notified().await;
    }
}
