//! The waits of clients and daemons, together so that fault tests can shorten them.

use dmuss_input::limits;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long a read waits for a straggler that it can do without.
    pub hedge: Duration,
    /// How long a node gets to answer one call.
    pub call: Duration,
    /// How long a node that is needed may make no progress on a share.
    pub stall: Duration,
    /// How long a write waits for a straggler that it can do without.
    pub straggler: Duration,
    /// How often the master compares each node with the catalog.
    pub probe: Duration,
    /// How long replaced shares stay, so that reads in flight can finish.
    pub linger: Duration,
    /// The least rest between a node's scrubs.
    pub scrub: Duration,
    /// How long an admin client looks for an active master.
    pub failover: Duration,
    /// How long a silent master keeps its claim on a shared catalog.
    pub lease: Duration,
    /// How far this daemon's clock is ahead, in milliseconds. Only tests set it.
    pub clock_error: i64,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            hedge: limits::HEDGE_TIME,
            call: limits::CALL_TIME,
            stall: limits::STALL_TIME,
            straggler: limits::STRAGGLER_TIME,
            probe: limits::PROBE_TIME,
            linger: limits::LINGER_TIME,
            scrub: limits::SCRUB_TIME,
            failover: limits::FAILOVER_TIME,
            lease: limits::LEASE_TIME,
            clock_error: 0,
        }
    }
}

/// The waits that follow from those above.
impl Timing {
    /// This daemon's clock, in milliseconds since 1970.
    pub fn clock(&self) -> u64 {
        (now().as_millis() as u64).saturating_add_signed(self.clock_error)
    }

    /// How long a node that was down gets to show that it is back, before a change is refused.
    pub fn recheck(&self) -> Duration {
        self.call / 2
    }

    /// How long `status` waits for a node.
    pub fn status_probe(&self) -> Duration {
        self.call / 4
    }

    /// How long a node may hold up a placement that can do without its share.
    pub fn spare_share(&self) -> Duration {
        3 * self.straggler
    }

    /// Between two looks at something that another host must change.
    pub fn poll(&self) -> Duration {
        self.probe / 2
    }

    /// Between two looks at something that a caller is waiting for.
    pub fn quick_poll(&self) -> Duration {
        self.probe / 5
    }

    /// How long a background job rests when it has failed, or has nothing to do.
    pub fn job_rest(&self) -> Duration {
        4 * self.probe
    }

    /// The longest rest between two tries at a repair or a merge that keeps failing.
    pub fn longest_retry_rest(&self) -> Duration {
        20 * self.probe
    }

    /// How often the active master renews its claim on a shared catalog.
    pub fn lease_renewal(&self) -> Duration {
        self.lease / 5
    }
}

/// The time since 1970.
pub fn now() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
