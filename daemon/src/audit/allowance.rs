//! How many lines about reads and refusals each caller may cause.

use dmuss_input::limits::{AUDIT_BURST_LINES, AUDIT_LINE_BYTES, AUDIT_LINES_PER_SECOND};
use std::time::Instant;

/// A token bucket. It spares the disk, and slows the loss of the caller's own older lines.
pub struct Allowance {
    lines: f64,
    updated: Instant,
    skipped: u64,
}

impl Allowance {
    pub fn new(now: Instant) -> Self {
        Self {
            lines: AUDIT_BURST_LINES.into(),
            updated: now,
            skipped: 0,
        }
    }

    /// Pays for a line with this much of the caller's own text, or counts it as skipped.
    pub fn spend(&mut self, bytes: usize, now: Instant) -> bool {
        let earned = (now - self.updated).as_secs_f64() * f64::from(AUDIT_LINES_PER_SECOND);
        self.lines = (self.lines + earned).min(AUDIT_BURST_LINES.into());
        self.updated = now;
        if self.lines < 1.0 {
            self.skipped += 1;
            return false;
        }
        // It may run into debt, so that a long line is written at all.
        self.lines -= (1 + bytes / AUDIT_LINE_BYTES) as f64;
        true
    }

    /// The lines skipped since the last call of this, if any.
    pub fn take_skipped(&mut self) -> Option<u64> {
        Some(std::mem::take(&mut self.skipped)).filter(|&count| count > 0)
    }
}
