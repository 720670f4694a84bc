//! Probing every node, again and again.

use super::{progress::Progress, worker::Worker};
use crate::fleet::{Fleet, Probe};
use crate::model::health::Health;
use dmuss_proto::Result;
use std::{collections::HashMap, sync::Arc};
use tokio_util::task::AbortOnDropHandle;

/// A hung node delays only its own next probe.
pub struct Watch {
    fleet: Arc<Fleet>,
    running: HashMap<String, AbortOnDropHandle<()>>,
}

impl Watch {
    pub fn new(fleet: Arc<Fleet>) -> Self {
        Self {
            fleet,
            running: HashMap::new(),
        }
    }
}

impl Worker for Watch {
    fn name(&self) -> &'static str {
        "watching the nodes"
    }

    async fn wait(&mut self) {
        if !self.running.is_empty() {
            tokio::time::sleep(self.fleet.term.timing.probe).await;
        }
    }

    async fn work(&mut self, _: &Progress) -> Result<()> {
        self.running.retain(|_, probe| !probe.is_finished());
        self.fleet.forget_retired();
        let tick = self.fleet.health(Health::tick);
        for link in self.fleet.nodes.all() {
            let fleet = self.fleet.clone();
            self.running.entry(link.name.clone()).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(async move {
                    let patience = fleet.term.timing.stall;
                    fleet.probe(&link, Probe::new(patience), tick).await.ok();
                }))
            });
        }
        Ok(())
    }
}
