//! The construction over tiny fields, where every case can be listed.
//!
//! Privacy is judged here by counting outcomes, never by a rank.

use std::collections::{BTreeMap, HashMap};

use crate::construction::coefficient_rows;
use crate::field::{Field, Gf256};
use crate::generator::Generator;
use crate::matrix::Matrix;

#[derive(Clone, Copy)]
struct Prime<const P: u8>;

impl<const P: u8> Field for Prime<P> {
    fn add(a: u8, b: u8) -> u8 {
        (a + b) % P
    }

    fn neg(a: u8) -> u8 {
        (P - a) % P
    }

    fn mul(a: u8, b: u8) -> u8 {
        a * b % P
    }

    fn inv(a: u8) -> u8 {
        (1..P).find(|&b| Self::mul(a, b) == 1).unwrap()
    }
}

/// One stripe with one column per node. Nodes are numbered from one, as in the paper.
struct Scheme<const P: u8> {
    rates: Vec<usize>,
    /// Each user's coefficients, as forms of all the nodes.
    polynomials: Vec<Matrix<Prime<P>>>,
    generator: Generator<Prime<P>>,
}

/// A user's nodes, rate, gamma and alpha.
type User<'a> = (&'a [usize], usize, &'a [u8], &'a [u8]);

impl<const P: u8> Scheme<P> {
    /// The top `parity` coefficients of each polynomial are zero.
    fn new(node_count: usize, users: &[User], parity: usize) -> Self {
        let polynomial = |&(nodes, _, gamma, alpha): &User| {
            let mut rows = Matrix::zero(0, node_count);
            let columns: Vec<usize> = nodes.iter().map(|node| node - 1).collect();
            rows.push_scattered(
                &columns,
                coefficient_rows::<Prime<P>>(gamma, alpha).entries(),
            );
            rows
        };
        let polynomials: Vec<Matrix<Prime<P>>> = users.iter().map(polynomial).collect();
        let rates: Vec<usize> = users.iter().map(|user| user.1).collect();
        let lowest = polynomials
            .iter()
            .zip(&rates)
            .flat_map(|(rows, &rate)| rows.rows().take(rate));
        let highest = polynomials
            .iter()
            .flat_map(|rows| rows.rows().skip(rows.height() - parity));
        let generator = Generator::new(
            &Matrix::from_rows(node_count, lowest),
            &Matrix::from_rows(node_count, highest),
        )
        .unwrap();
        Self {
            rates,
            polynomials,
            generator,
        }
    }

    fn encode(&self, random: &[u8], messages: &[u8]) -> Vec<u8> {
        times(&self.generator.forms, &[random, messages].concat())
    }

    /// The positions of `user`'s symbols among all messages.
    fn symbols(&self, user: usize) -> std::ops::Range<usize> {
        let start = self.rates[..user].iter().sum();
        start..start + self.rates[user]
    }

    /// For each value of `secret`, how often each view of the nodes `seen` occurs, over all
    /// messages and all random draws.
    fn views(
        &self,
        seen: &[usize],
        secret: impl Fn(&[u8]) -> Vec<u8>,
    ) -> HashMap<Vec<u8>, BTreeMap<Vec<u8>, usize>> {
        let mut views: HashMap<_, BTreeMap<_, _>> = HashMap::new();
        for messages in all_tuples(P, self.rates.iter().sum()) {
            for random in all_tuples(P, self.generator.free.len()) {
                let shares = self.encode(&random, &messages);
                for (user, rows) in self.polynomials.iter().enumerate() {
                    assert_eq!(
                        times(rows, &shares)[..self.rates[user]],
                        messages[self.symbols(user)]
                    );
                }
                let view = seen.iter().map(|node| shares[node - 1]).collect();
                *views
                    .entry(secret(&messages))
                    .or_default()
                    .entry(view)
                    .or_default() += 1;
            }
        }
        views
    }

    /// Whether the distribution of the view depends on nothing but the observer's `own` message.
    /// Then it reveals nothing, whatever the others store and whatever the observer knows of it.
    fn is_perfect(&self, seen: &[usize], own: Option<usize>) -> bool {
        let own = own.map_or(0..0, |user| self.symbols(user));
        let views = self.views(seen, <[u8]>::to_vec);
        views.iter().all(|(messages, distribution)| {
            let mut alone = vec![0; messages.len()];
            alone[own.clone()].copy_from_slice(&messages[own.clone()]);
            *distribution == views[&alone]
        })
    }

    /// Whether the view is independent of `user`'s message when all the others are uniform.
    fn hides_among_uniform(&self, seen: &[usize], user: usize) -> bool {
        let views = self.views(seen, |messages| messages[self.symbols(user)].to_vec());
        views
            .values()
            .all(|distribution| *distribution == views[&vec![0; self.rates[user]]])
    }
}

fn times<F: Field>(rows: &Matrix<F>, vector: &[u8]) -> Vec<u8> {
    rows.rows()
        .map(|row| {
            row.iter()
                .zip(vector)
                .fold(0, |sum, (&a, &b)| F::add(sum, F::mul(a, b)))
        })
        .collect()
}

fn all_tuples(order: u8, length: usize) -> impl Iterator<Item = Vec<u8>> {
    let (order, length) = (u32::from(order), length as u32);
    (0..order.pow(length)).map(move |index| {
        (0..length)
            .map(|digit| (index / order.pow(digit) % order) as u8)
            .collect()
    })
}

fn paper_example() -> Scheme<11> {
    let gamma = |exponents: &[u32]| -> Vec<u8> {
        exponents
            .iter()
            .map(|&exponent| (8u32.pow(exponent) % 11) as u8)
            .collect()
    };
    let users: [User; 4] = [
        (&[1, 6, 7, 8], 1, &gamma(&[4, 2, 3, 1]), &[1; 4]),
        (&[1, 3, 4, 7], 2, &gamma(&[3, 2, 1, 4]), &[1, 7, 1, 8]),
        (&[1, 2, 3, 8], 2, &gamma(&[1, 2, 3, 4]), &[1; 4]),
        (&[2, 4, 5, 6, 7], 3, &gamma(&[4, 5, 1, 2, 3]), &[1; 5]),
    ];
    Scheme::new(8, &users, 0)
}

const OPENING_SETS: [&[usize]; 3] = [&[1, 2, 3], &[2, 4, 5], &[1, 4]];

fn opening_example(rates: [usize; 3]) -> Scheme<5> {
    let users: [User; 3] = [
        (OPENING_SETS[0], rates[0], &[1, 2, 3], &[1, 2, 1]),
        (OPENING_SETS[1], rates[1], &[2, 4, 1], &[3, 1, 4]),
        (OPENING_SETS[2], rates[2], &[3, 4], &[2, 1]),
    ];
    Scheme::new(5, &users, 0)
}

#[test]
fn the_papers_worked_example_is_reproduced() {
    let scheme = paper_example();
    let shares = scheme.encode(&[], &[1, 2, 6, 4, 0, 3, 5, 7]);
    assert_eq!(shares, [5, 5, 8, 7, 3, 2, 2, 9]);
    let polynomials: Vec<Vec<u8>> = scheme
        .polynomials
        .iter()
        .map(|rows| times(rows, &shares))
        .collect();
    // The paper prints the last as (3, 7, 5, 6, 5), which does not start with that user's message.
    assert_eq!(
        polynomials,
        [
            &[1, 5, 2, 7][..],
            &[2, 6, 2, 4],
            &[4, 0, 9, 7],
            &[3, 5, 7, 6, 5]
        ]
    );
}

#[test]
fn the_raw_scheme_gives_user_two_away_when_others_store_zeros() {
    let scheme = paper_example();
    let view = |messages: &[u8]| {
        let shares = scheme.encode(&[], &[messages, &[0; 5]].concat());
        [1, 6, 7, 8].map(|node| shares[node - 1])
    };
    let table: HashMap<[u8; 4], Vec<u8>> = all_tuples(11, 3)
        .map(|messages| (view(&messages), messages[1..].to_vec()))
        .collect();
    for messages in all_tuples(11, 3) {
        assert_eq!(table[&view(&messages)], messages[1..]);
    }
}

#[test]
fn perfect_rates_reveal_nothing() {
    let scheme = opening_example([1, 1, 1]);
    assert!((0..3).all(|user| scheme.is_perfect(OPENING_SETS[user], Some(user))));
}

#[test]
fn perfect_rates_with_parity_reveal_nothing_to_a_user_or_a_node() {
    let users: [User; 2] = [
        (&[1, 2, 3], 1, &[1, 2, 3], &[1, 4, 2]),
        (&[3, 4, 5], 1, &[4, 1, 2], &[3, 3, 1]),
    ];
    let scheme = Scheme::<5>::new(5, &users, 1);
    assert!((0..2).all(|user| scheme.is_perfect(users[user].0, Some(user))));
    assert!((1..=5).all(|node| scheme.is_perfect(&[node], None)));
    assert!(!scheme.is_perfect(&[1, 2], None));
}

#[test]
fn pairwise_rates_hide_uniform_messages_and_only_those() {
    let scheme = opening_example([1, 2, 1]);
    for (observer, seen) in OPENING_SETS.into_iter().enumerate() {
        assert!((0..3).all(|user| scheme.hides_among_uniform(seen, user) == (user != observer)));
    }
    assert!(!scheme.is_perfect(OPENING_SETS[0], Some(0)));
}

#[test]
fn a_rate_above_the_limit_leaks_even_among_uniform_messages() {
    assert!(!opening_example([1, 1, 2]).hides_among_uniform(OPENING_SETS[0], 2));
}

#[test]
fn the_tables_are_those_of_the_stored_field() {
    assert_eq!(Gf256::mul(0x80, 2), 0x1D);
    for a in 1..=255 {
        assert_eq!(Gf256::mul(a, Gf256::inv(a)), 1);
    }
}
