//! Access sets that are the words of a code: a letter for each site says which nodes to read there.
//!
//! Two words that agree in few places are two users who share few nodes.

use super::families::{Sets, rotations};
use crate::subsets::choices;

/// Words of a Reed-Solomon code, with one node in each site. Where `q` nodes of each site are used,
/// `q * q` users share at most one node, `q * q * q` at most two, and so on.
pub(super) fn reed_solomon(sites: &[&[usize]], user_count: usize) -> Option<Sets> {
    let smallest = sites.iter().map(|site| site.len()).min()?;
    // A field of `q` elements has `q + 1` places for a polynomial, one of them its top coefficient.
    let (order, fields) = (2..=smallest)
        .rev()
        .map(|order| (order, Field::factors(order)))
        .find(|(_, fields)| fields.iter().all(|field| field.order + 1 >= sites.len()))?;
    let length =
        (2..sites.len()).find(|&length| order.saturating_pow(length as u32) >= user_count)?;
    let word = |user: usize| {
        let coefficients: Vec<usize> = digits(user, order).take(length).collect();
        let letter = |place: usize| {
            let mut scale = 1;
            let mut letter = 0;
            for field in &fields {
                let mut falling = coefficients.iter().rev().map(|c| c / scale % field.order);
                let value = match place == field.order {
                    true => falling.next().unwrap_or(0),
                    false => falling.fold(0, |sum, c| field.add(field.multiply(sum, place), c)),
                };
                letter += value * scale;
                scale *= field.order;
            }
            letter
        };
        let places = sites.iter().enumerate();
        places.map(|(place, site)| site[letter(place)]).collect()
    };
    Some((0..user_count).map(word).collect())
}

/// Words whose first letter is the sum of the others, so that any two differ in two sites. That
/// serves the most users. A letter is one node, or with `halves` any half of a site's nodes.
///
/// The largest site comes first.
pub(super) fn check_digit(sites: &[&[usize]], user_count: usize, halves: bool) -> Option<Sets> {
    let alphabet = |site: &&[usize]| {
        let size = if halves { (site.len() / 2).max(1) } else { 1 };
        let count = choices(site.len(), size).min(user_count as u64);
        rotations(site.len(), count as usize, size)
    };
    let alphabets: Vec<Sets> = sites.iter().map(alphabet).collect();
    let word = |mut user: usize| {
        let mut letters = vec![0; sites.len()];
        for (place, alphabet) in alphabets.iter().enumerate().skip(1) {
            // Adding the letter before spreads few users over all nodes.
            letters[place] = (user + letters[place - 1]) % alphabet.len();
            user /= alphabet.len();
        }
        letters[0] = letters.iter().sum::<usize>() % alphabets[0].len();
        let nodes = (0..sites.len()).flat_map(|place| {
            (alphabets[place][letters[place]].iter()).map(move |&node| sites[place][node])
        });
        (user == 0).then(|| nodes.collect())
    };
    (0..user_count).map(word).collect()
}

/// The digits of `number`, lowest first, without end.
fn digits(number: usize, base: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(number), move |rest| Some(rest / base)).map(move |rest| rest % base)
}

/// A field whose elements are polynomials modulo a prime, written as numbers in that base.
struct Field {
    prime: usize,
    order: usize,
    /// What the first power of the variable that is too high to be written stands for.
    overflow: usize,
}

impl Field {
    /// One field for each prime that divides `number`. Their orders multiply to it.
    fn factors(number: usize) -> Vec<Self> {
        let (mut fields, mut rest) = (Vec::new(), number);
        for prime in 2..=number {
            let mut order = 1;
            while rest.is_multiple_of(prime) {
                (rest, order) = (rest / prime, order * prime);
            }
            if order > 1 {
                fields.push(Self::new(prime, order));
            }
        }
        fields
    }

    /// The ring is a field if the powers of its variable run through all non-zero elements.
    fn new(prime: usize, order: usize) -> Self {
        let rings = (1..order).map(|overflow| Self {
            prime,
            order,
            overflow,
        });
        let is_field = |ring: &Self| {
            let powers = std::iter::successors(Some(1), |&power| Some(ring.shift(power)));
            powers.skip(1).take(order).position(|power| power == 1) == Some(order - 2)
        };
        rings
            .into_iter()
            .find(is_field)
            .expect("every finite field has a generator")
    }

    fn add(&self, a: usize, b: usize) -> usize {
        let weights = std::iter::successors(Some(1), |weight| Some(weight * self.prime));
        let weights = weights.take_while(|&weight| weight < self.order);
        weights
            .map(|weight| (a / weight + b / weight) % self.prime * weight)
            .sum()
    }

    /// Adds `term` to `sum` so many `times`.
    fn add_times(&self, sum: usize, term: usize, times: usize) -> usize {
        (0..times).fold(sum, |sum, _| self.add(sum, term))
    }

    /// Multiplies by the variable.
    fn shift(&self, a: usize) -> usize {
        let shifted = a * self.prime;
        self.add_times(shifted % self.order, self.overflow, shifted / self.order)
    }

    fn multiply(&self, a: usize, b: usize) -> usize {
        match b {
            0 => 0,
            _ => self.add_times(
                self.shift(self.multiply(a, b / self.prime)),
                a,
                b % self.prime,
            ),
        }
    }
}
