//! The construction of Khalesi, Mirmohseni and Maddah-Ali (arXiv 2103.01568), with parity.
//!
//! Each user has a polynomial `g` with `g(gamma_i) = -alpha_i * Y_i` at each of its columns. The
//! lowest coefficients are its message, and the highest are zero if the policy asks for parity.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::field::{Field, Gf256};
use crate::matrix::Matrix;
use crate::outage::Outage;
use crate::{Access, CheckedCode, Code, Part, Policy, Violation};

/// What is chosen about a stripe before its coefficients are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    /// The node of each column, in increasing order. Each user has the columns that it reads.
    pub columns: Vec<usize>,
    /// The users, in increasing order, with their positive rates.
    pub rates: Vec<(usize, usize)>,
    /// Empty for the paper's construction. Otherwise the one user's message is a sum of pieces,
    /// and this says of which piece each column is a copy.
    pub pieces: Vec<usize>,
}

impl Shape {
    pub fn new(columns: Vec<usize>, rates: Vec<(usize, usize)>) -> Self {
        Self {
            columns,
            rates,
            pieces: Vec::new(),
        }
    }

    /// Each node that it occupies, with its number of columns.
    pub fn loads(&self) -> impl Iterator<Item = (usize, usize)> {
        let runs = self.columns.chunk_by(|a, b| a == b);
        runs.map(|run| (run[0], run.len()))
    }

    /// The most columns on one node.
    pub fn depth(&self) -> usize {
        self.loads().map(|load| load.1).max().unwrap_or(1)
    }

    /// Draws codes of this shape until one passes the check, at most `attempts` times.
    ///
    /// The coefficients are public, so a fixed seed costs no privacy and makes plans repeatable.
    pub fn realize(
        &self,
        access: &Access,
        policy: &Policy,
        attempts: usize,
    ) -> Result<CheckedCode, Violation> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let mut outcome = self.draw(access, policy, &mut rng).check(access, policy);
        for _ in 1..attempts {
            outcome =
                outcome.or_else(|_| self.draw(access, policy, &mut rng).check(access, policy));
        }
        outcome
    }

    fn draw(&self, access: &Access, policy: &Policy, rng: &mut Xoshiro256PlusPlus) -> Code {
        if !self.pieces.is_empty() {
            return self.sum_of_pieces(access);
        }
        let columns = &self.columns;
        let supports: Vec<(Vec<usize>, Vec<usize>)> = (self.rates.iter())
            .map(|&(user, _)| {
                self.read_by(access, user)
                    .map(|at| (at, columns[at]))
                    .unzip()
            })
            .collect();
        let wide_rows = (supports.iter())
            .map(|(_, nodes)| wide_parity(access, policy, columns, nodes))
            .fold(0, usize::max);

        let mut parts = Vec::with_capacity(self.rates.len());
        let mut wide = None;
        for (&(user, rate), (own, nodes)) in self.rates.iter().zip(supports) {
            let own_rows = Outage::down(access, policy).most_columns(&nodes);
            let (gamma, alpha) = draw_points(own.len(), rng);
            let coefficients = coefficient_rows::<Gf256>(&gamma, &alpha);
            let top = coefficients.row(own.len() - 1);
            let mut parity = power_rows(top, &gamma, own_rows + wide_rows);
            // A lone user's code stays Reed-Solomon throughout, so that no draw can fail.
            let further = parity.split_off(own_rows * own.len());
            if self.rates.len() == 1 && own.len() == columns.len() {
                wide = Some(further);
            }
            let decode = coefficients.entries()[..rate * own.len()].to_vec();
            parts.push(Part::new(user, own, decode, parity));
        }
        let wide = wide.unwrap_or_else(|| {
            let (gamma, alpha) = draw_points(columns.len(), rng);
            power_rows(&alpha, &gamma, wide_rows)
        });
        Code::new(columns.clone(), parts, wide).expect("the planner keeps shapes within the limits")
    }

    /// The message row adds the first copy that the user reads of each piece, and a parity row
    /// ties each further copy to that one.
    fn sum_of_pieces(&self, access: &Access) -> Code {
        let user = self.rates[0].0;
        let own: Vec<usize> = self.read_by(access, user).collect();
        let first = |column: usize| {
            let copy = own
                .iter()
                .find(|&&at| self.pieces[at] == self.pieces[column]);
            *copy.expect("the user reads a copy of every piece")
        };
        let (mut parity, mut wide) = (Vec::new(), Vec::new());
        let all = 0..self.columns.len();
        for column in all.clone().filter(|&column| first(column) != column) {
            let entry = |at: usize| u8::from(at == column || at == first(column));
            match own.contains(&column) {
                true => parity.extend(own.iter().map(|&at| entry(at))),
                false => wide.extend(all.clone().map(entry)),
            }
        }
        let decode = own.iter().map(|&at| u8::from(first(at) == at)).collect();
        let parts = vec![Part::new(user, own, decode, parity)];
        Code::new(self.columns.clone(), parts, wide).expect("the pieces are within the limits")
    }

    /// The positions of the columns that `user` reads.
    fn read_by(&self, access: &Access, user: usize) -> impl Iterator<Item = usize> {
        let is_read = move |&at: &usize| access.set(user).binary_search(&self.columns[at]).is_ok();
        (0..self.columns.len()).filter(is_read)
    }
}

/// The rows over all `columns` that a user with the columns `own` needs beside its own parity.
///
/// If a loss takes more of the other columns than these rows restore, it leaves so many of the
/// user's that its own parity is enough.
pub(crate) fn wide_parity(
    access: &Access,
    policy: &Policy,
    columns: &[usize],
    own: &[usize],
) -> usize {
    if policy.lost_nodes == policy.down_nodes {
        return 0;
    }
    let own_rows = Outage::down(access, policy).most_columns(own);
    let mut lost = Outage::lost(access, policy);
    lost.sites = 0;
    match lost.most_columns(own) > own_rows {
        true => lost.most_columns(columns) - own_rows,
        false => 0,
    }
}

/// Distinct non-zero evaluation points, and non-zero multipliers.
fn draw_points(count: usize, rng: &mut Xoshiro256PlusPlus) -> (Vec<u8>, Vec<u8>) {
    let mut elements: Vec<u8> = (1..=255).collect();
    let gamma = elements.partial_shuffle(rng, count).0.to_vec();
    (
        gamma,
        (0..count).map(|_| rng.random_range(1..=255)).collect(),
    )
}

/// Row `d` gives coefficient `d` of a user's polynomial as a linear form of its columns: the
/// inverse Vandermonde matrix of `gamma`, times the diagonal `-alpha`.
pub(crate) fn coefficient_rows<F: Field>(gamma: &[u8], alpha: &[u8]) -> Matrix<F> {
    let count = gamma.len();
    // The product of (x - gamma_i), lowest coefficient first.
    let mut vanishing = vec![1];
    for &point in gamma {
        let lower = vanishing.clone();
        vanishing.insert(0, 0);
        F::add_scaled(&mut vanishing, &lower, F::neg(point));
    }
    let mut rows = Matrix::zero(count, count);
    for (column, (&point, &multiplier)) in gamma.iter().zip(alpha).enumerate() {
        // Lagrange's basis polynomial: divide out (x - point), and scale to one at the point.
        let at_point = gamma
            .iter()
            .filter(|&&other| other != point)
            .fold(1, |product, &other| F::mul(product, F::sub(point, other)));
        let scale = F::mul(F::neg(multiplier), F::inv(at_point));
        let mut quotient = 0;
        for degree in (0..count).rev() {
            quotient = F::add(vanishing[degree + 1], F::mul(quotient, point));
            rows.row_mut(degree)[column] = F::mul(quotient, scale);
        }
    }
    rows
}

/// The rows `first * gamma^i` for `i` below `count`.
///
/// If `first` is a polynomial's top coefficient, they span its top `count` coefficients, in the
/// form by which the check recognises a Reed-Solomon code.
fn power_rows(first: &[u8], gamma: &[u8], count: usize) -> Vec<u8> {
    let next = |row: &Vec<u8>| {
        Some(
            row.iter()
                .zip(gamma)
                .map(|(&entry, &point)| Gf256::mul(entry, point))
                .collect(),
        )
    };
    std::iter::successors(Some(first.to_vec()), next)
        .take(count)
        .flatten()
        .collect()
}
