//! Whether a tuple of rates lies in the capacity region, decided in exact fractions.

use dmuss_scheme::{Access, PlanError, Policy, Region};
use num_integer::Integer;

use crate::{Error, words};

/// The answer of [`rate_verdict`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether the rates lie in the region. Its boundary belongs to it.
    pub inside: bool,
    /// The answer in words, with the inequality that is broken or tightest. Ends with a newline.
    pub text: String,
}

/// Tests rates such as `2`, `1.5` or `3/2` against the capacity region of the policy's privacy,
/// parity aside. Users who are not listed have rate zero.
pub fn rate_verdict(
    access: &Access,
    policy: &Policy,
    rates: &[(usize, String)],
) -> Result<Verdict, Error> {
    let (numerators, denominator) = over_one_denominator(access, rates)?;
    let region = format!("the capacity region of {} privacy", policy.privacy);
    let Some(tightest) = Region::new(access.clone(), *policy)?.tightest(&numerators) else {
        return Ok(Verdict {
            inside: true,
            text: format!("inside {region}: every rate is zero\n"),
        });
    };
    let total = tightest.total(&numerators);
    let inside = total <= tightest.limit as u128 * u128::from(denominator);
    let (side, which, relation) = if inside {
        ("inside", "tightest", "<=")
    } else {
        ("outside", "broken", ">")
    };
    let text = format!(
        "{side} {region}\n{which}: {} = {} {relation} {}, since {}\n",
        words::left_side(access, &tightest),
        fraction(total, denominator.into()),
        tightest.limit,
        words::reason(access, &tightest),
    );
    Ok(Verdict { inside, text })
}

/// Every user's numerator, and the common denominator.
fn over_one_denominator(
    access: &Access,
    rates: &[(usize, String)],
) -> Result<(Vec<u64>, u64), Error> {
    let mut fractions = vec![None; access.users().len()];
    let mut common = 1u64;
    for &(user, ref text) in rates {
        let name = access
            .users()
            .get(user)
            .ok_or(PlanError::UnknownUser { user })?
            .clone();
        if fractions[user].is_some() {
            return Err(Error::RepeatedRate { user: name });
        }
        let (top, bottom) = parse(text).ok_or_else(|| Error::BadRate {
            user: name,
            text: text.clone(),
        })?;
        fractions[user] = Some((top, bottom));
        common = (common / common.gcd(&bottom))
            .checked_mul(bottom)
            .ok_or(Error::RatesTooFine)?;
    }
    let scaled = |fraction: Option<(u64, u64)>| {
        fraction.map_or(Some(0), |(top, bottom)| top.checked_mul(common / bottom))
    };
    let numerators: Option<Vec<u64>> = fractions.into_iter().map(scaled).collect();
    Ok((numerators.ok_or(Error::RatesTooFine)?, common))
}

/// A non-negative fraction in lowest terms.
fn parse(text: &str) -> Option<(u64, u64)> {
    let whole = |digits: &str| {
        digits
            .parse::<u64>()
            .ok()
            .filter(|_| !digits.starts_with('+'))
    };
    let (top, bottom) = if let Some((top, bottom)) = text.split_once('/') {
        (whole(top.trim())?, whole(bottom.trim())?)
    } else {
        let (units, decimals) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
        (
            whole(&format!("{units}{decimals}"))?,
            10u64.checked_pow(decimals.len().try_into().ok()?)?,
        )
    };
    let divisor = top.gcd(&bottom);
    (bottom > 0).then(|| (top / divisor, bottom / divisor))
}

fn fraction(top: u128, bottom: u128) -> String {
    let divisor = top.gcd(&bottom);
    match bottom / divisor {
        1 => (top / divisor).to_string(),
        bottom => format!("{}/{bottom}", top / divisor),
    }
}
