//! The connections to one master, and telling a slow transfer from a master that is gone.

use dmuss_proto::{Error, ErrorKind, certificate::Role, channel::Channel};
use dmuss_proto::{identity::Identity, timing::Timing};
use std::{sync::Arc, time::Duration};
use tokio::time::sleep;

/// How much a call sends.
#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    Light,
    /// On a slow link, its bytes hold up whatever follows them on their connection.
    Heavy,
}

/// Each of these connects on first use, so most commands make one connection.
pub struct Link {
    light: Channel,
    heavy: Channel,
    /// Asks the master whether it is still there while a heavy call runs.
    pulse: Channel,
    timing: Timing,
}

impl Link {
    /// `patience` bounds connecting, and the master's silence during a light call.
    pub fn new(
        identity: &Arc<Identity>,
        address: &str,
        patience: Duration,
        timing: Timing,
    ) -> Self {
        let channel = |patience| Channel::new(identity, Role::Master, "", address, patience);
        let light = channel(patience);
        Self {
            heavy: light.for_transfers(),
            light,
            pulse: channel(timing.stall),
            timing,
        }
    }

    pub fn channel(&self, load: Load) -> &Channel {
        match load {
            Load::Light => &self.light,
            Load::Heavy => &self.heavy,
        }
    }

    /// Completes once a heavy call is not worth waiting for: this master is silent, and either
    /// another of `all` has taken over, or the silence has lasted longer than a transfer may stall.
    pub async fn gone(&self, all: &[Self]) -> Error {
        loop {
            sleep(self.timing.probe).await;
            tokio::select! {
                biased;
                () = self.answers() => {}
                () = self.replaced(all) => break,
                () = sleep(self.timing.stall) => break,
            }
        }
        self.heavy.disconnect();
        Error::no_master(format!("cannot reach {}: no answer", self.heavy.address()))
    }

    /// A refusal is an answer too.
    async fn answers(&self) {
        let unheard = |status| Error::from(status).kind() == ErrorKind::NoMaster;
        while self.pulse.check_health().await.is_err_and(unheard) {
            sleep(self.timing.probe).await;
        }
    }

    async fn replaced(&self, all: &[Self]) {
        loop {
            sleep(self.timing.lease / 2).await;
            for other in all.iter().filter(|&other| !std::ptr::eq(other, self)) {
                if other.light.is_active_master().await {
                    return;
                }
            }
        }
    }
}
