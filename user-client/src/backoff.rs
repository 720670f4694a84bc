//! Rests that grow, and differ between clients, so that a node which returns is not met by all at once.

use dmuss_input::limits::{WATCH_FIRST_REST_TIME, WATCH_LONGEST_REST_TIME};
use dmuss_proto::secrecy::os_random;
use std::time::Duration;

#[derive(Default)]
pub struct Backoff {
    last: Duration,
}

impl Backoff {
    pub fn next(&mut self) -> Duration {
        self.last = (2 * self.last).clamp(WATCH_FIRST_REST_TIME, WATCH_LONGEST_REST_TIME);
        jittered(self.last)
    }
}

/// From half of `most` up to all of it.
pub fn jittered(most: Duration) -> Duration {
    let share = f64::from(u16::from_le_bytes(os_random())) / f64::from(u16::MAX);
    most.mul_f64(0.5 + share / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_double_up_to_the_limit_and_are_spread() {
        let mut backoff = Backoff::default();
        let rests = Vec::from_iter((0..30).map(|_| backoff.next()));
        for (count, &rest) in rests.iter().enumerate() {
            let most = (WATCH_FIRST_REST_TIME * (1 << count)).min(WATCH_LONGEST_REST_TIME);
            assert!(most / 2 <= rest && rest <= most, "{count}: {rest:?}");
        }
        assert!(rests[10..].iter().any(|rest| *rest != rests[10]));
    }
}
