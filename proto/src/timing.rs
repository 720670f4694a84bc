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
        }
    }
}

/// The time since 1970.
pub fn now() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
