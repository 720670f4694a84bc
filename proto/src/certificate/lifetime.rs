//! When a certificate ends, and when people are warned of that.

use dmuss_input::limits::{EXPIRY_WARNING_FRACTION, EXPIRY_WARNING_TIME};
use std::fmt;

/// In seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub expires_at: i64,
    pub warn_at: i64,
}

impl Lifetime {
    /// Of a certificate that a person must renew.
    pub fn until(expires_at: i64) -> Self {
        let warn_at = expires_at.saturating_sub(EXPIRY_WARNING_TIME.as_secs() as i64);
        Self {
            expires_at,
            warn_at,
        }
    }

    /// Of an outside CA's certificate, which may last only hours.
    pub fn between(starts_at: i64, expires_at: i64) -> Self {
        let last_part = expires_at.saturating_sub(starts_at) / EXPIRY_WARNING_FRACTION;
        let warn_at = Self::until(expires_at)
            .warn_at
            .max(expires_at.saturating_sub(last_part));
        Self {
            expires_at,
            warn_at,
        }
    }

    /// Of a chain that has both.
    pub fn and(self, other: Self) -> Self {
        Self {
            expires_at: self.expires_at.min(other.expires_at),
            warn_at: self.warn_at.min(other.warn_at),
        }
    }

    /// A warning, if it ends soon.
    pub fn warning(&self, owner: &dyn fmt::Display) -> Option<String> {
        self.warning_at(owner, crate::timing::now().as_secs() as i64)
    }

    fn warning_at(&self, owner: &dyn fmt::Display, now: i64) -> Option<String> {
        let left = self.expires_at.saturating_sub(now);
        let rounded = |unit: i64| left.saturating_add(unit / 2) / unit;
        let state = match left {
            _ if now <= self.warn_at => return None,
            ..0 => "has expired".into(),
            0..7200 => format!("expires in {} minutes", rounded(60)),
            7200..172_800 => format!("expires in {} hours", rounded(3600)),
            _ => format!("expires in {} days", rounded(86_400)),
        };
        Some(format!(
            "the certificate of {owner} {state}; run `dmuss cert renew`, or have an outside CA renew it and its intermediates"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_begin_in_the_last_fifth_of_a_short_life_and_the_last_month_of_a_long_one() {
        const HOUR: i64 = 3600;
        let (day, year) = (
            Lifetime::between(0, 24 * HOUR),
            Lifetime::between(0, 365 * 24 * HOUR),
        );
        for (lifetime, hour, expected) in [
            (day, 19, None),
            (day, 20, Some("expires in 4 hours")),
            (day, 23, Some("expires in 60 minutes")),
            (day, 25, Some("has expired")),
            (year, 334 * 24, None),
            (year, 336 * 24, Some("expires in 29 days")),
            (year.and(day), 20, Some("expires in 4 hours")),
        ] {
            let warning = lifetime.warning_at(&"x", hour * HOUR);
            let state = warning
                .as_deref()
                .map(|text| &text["the certificate of x ".len()..text.find(';').unwrap()]);
            assert_eq!(state, expected, "{hour}");
        }
    }
}
