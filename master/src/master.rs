//! The daemon, whether active or not: it takes over, serves an epoch, and tries again.

use crate::epoch::Epoch;
use crate::ledger::catalog::Location;
use crate::model::adoption::Handover;
use crate::takeover::Takeover;
use crate::term::stepped_down;
use dmuss_daemon::Tasks;
use dmuss_proto::v1::admin_server::SERVICE_NAME;
use dmuss_proto::{Error, Result, folder::DataFolder, identity::Identity, lock, timing::Timing};
use std::fmt::Display;
use std::sync::{Arc, Mutex};
use tonic_health::{ServingStatus, server::HealthReporter};

pub struct Master {
    pub identity: Arc<Identity>,
    timing: Timing,
    location: Location,
    _data: Arc<DataFolder>,
    /// The epoch in progress, or why there is none.
    epoch: Mutex<Result<Arc<Epoch>>>,
}

impl Master {
    pub fn new(
        identity: Arc<Identity>,
        timing: Timing,
        location: Location,
        data: Arc<DataFolder>,
    ) -> Self {
        Self {
            identity,
            timing,
            location,
            _data: data,
            epoch: Mutex::new(Err(Error::no_master("the master is starting"))),
        }
    }

    pub fn epoch(&self) -> Result<Arc<Epoch>> {
        let epoch = lock(&self.epoch).clone()?;
        if epoch.term.tasks.is_stopped() {
            Err(stepped_down())
        } else {
            Ok(epoch)
        }
    }

    fn wait_because(&self, reason: &dyn Display) {
        let reason = Error::no_master(reason);
        let before = std::mem::replace(&mut *lock(&self.epoch), Err(reason.clone()));
        if before
            .err()
            .is_none_or(|before| before.to_string() != reason.to_string())
        {
            tracing::info!("{reason}");
        }
    }

    pub async fn run(self: Arc<Self>, daemon: Tasks, reporter: HealthReporter) {
        let (mut claim, mut handover) = (None, Handover::default());
        loop {
            reporter
                .set_service_status(SERVICE_NAME, ServingStatus::NotServing)
                .await;
            let tasks = daemon.child();
            let takeover = Takeover {
                identity: &self.identity,
                timing: self.timing,
                tasks: &tasks,
                wait_because: &|reason| self.wait_because(reason),
            };
            let taken = tokio::select! {
                taken = takeover.run(&self.location, &mut claim, std::mem::take(&mut handover)) => taken,
                () = tasks.stopped() => Err(stepped_down()),
            };
            match taken {
                Ok(epoch) => {
                    tracing::info!("active, in epoch {}", epoch.term.epoch);
                    let fleet = epoch.fleet.clone();
                    *lock(&self.epoch) = Ok(epoch.into());
                    reporter
                        .set_service_status(SERVICE_NAME, ServingStatus::Serving)
                        .await;
                    tasks.stopped().await;
                    handover = fleet.health(|health| Handover::of(health));
                    self.wait_because(&stepped_down());
                }
                Err(error) => {
                    self.wait_because(&error);
                    tasks.stop();
                }
            }
            tokio::time::sleep(self.timing.probe).await;
        }
    }
}
