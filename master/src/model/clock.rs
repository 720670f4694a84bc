//! The time that most of the daemons agree on, so that one wrong clock decides nothing.

use dmuss_input::limits::CLOCK_TOLERANCE;

const TOLERANCE_MS: u64 = CLOCK_TOLERANCE.as_millis() as u64;

/// How far a node's clock is ahead of the master's, in milliseconds.
pub fn offset(theirs_ms: u64, ours_ms: u64) -> i64 {
    theirs_ms.wrapping_sub(ours_ms) as i64
}

/// What to add to the master's clock, given the nodes' offsets. It is zero unless most are far off.
pub fn correction(offsets: impl IntoIterator<Item = i64>) -> i64 {
    let mut all: Vec<_> = offsets.into_iter().chain([0]).collect();
    all.sort_unstable();
    let middle = [all[(all.len() - 1) / 2], all[all.len() / 2]];
    let median = middle
        .into_iter()
        .min_by_key(|offset| offset.unsigned_abs())
        .unwrap_or(0);
    if median.unsigned_abs() > TOLERANCE_MS {
        median
    } else {
        0
    }
}

/// A warning, if a host's clock with this offset is off the agreed time.
pub fn warning(host: &dyn std::fmt::Display, offset: i64, correction: i64) -> Option<String> {
    let error = offset.saturating_sub(correction);
    let (seconds, direction) = (
        error.unsigned_abs() / 1000,
        if error > 0 { "ahead of" } else { "behind" },
    );
    (error.unsigned_abs() > TOLERANCE_MS).then(|| {
        format!("the clock of {host} is {seconds} s {direction} the others; set it, as certificates are judged by it")
    })
}

/// Whether a refresh is due. One that seems to lie in the future was timed by a wrong clock.
pub fn is_due(last_s: Option<u64>, every_s: u64, now_s: u64) -> bool {
    last_s.is_none_or(|last| {
        last.saturating_add(every_s) <= now_s || last > now_s + CLOCK_TOLERANCE.as_secs()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    #[test]
    fn only_a_majority_moves_the_clock() {
        for (offsets, expected) in [
            (&[][..], 0),
            (&[HOUR], 0),
            (&[5, 9, 7], 0),
            (&[i64::MAX, 3, i64::MIN], 0),
            (&[HOUR, HOUR + 1], HOUR),
            (&[-HOUR, -HOUR, -HOUR, 0], -HOUR),
        ] {
            assert_eq!(correction(offsets.iter().copied()), expected, "{offsets:?}");
        }
        assert_eq!(warning(&"n1", HOUR + 5, HOUR), None);
        assert!(
            warning(&"the master", 0, HOUR)
                .unwrap()
                .contains("3600 s behind")
        );
    }

    #[test]
    fn a_time_in_the_future_does_not_put_a_refresh_off() {
        let due = [None, Some(900), Some(901), Some(1001), Some(u64::MAX)]
            .map(|last| is_due(last, 100, 1000));
        assert_eq!(due, [true, true, false, false, true]);
    }
}
