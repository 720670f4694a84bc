//! The construction of Khalesi, Mirmohseni and Maddah-Ali (arXiv 2103.01568), with parity.
//!
//! Each user has a polynomial `g` with `g(gamma_i) = -alpha_i * Y_i` at each of its columns. The
//! lowest coefficients are its message, and the highest are zero if the policy asks for parity.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::field::{Field, Gf256};
use crate::matrix::Matrix;
use crate::{Access, CheckedCode, Code, Part, Policy, Violation};

/// What is chosen about a stripe before its coefficients are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub columns_per_node: usize,
    /// The nodes that it occupies, in increasing order. Each user has columns on those it reads.
    pub nodes: Vec<usize>,
    /// The users, in increasing order, with their positive rates.
    pub rates: Vec<(usize, usize)>,
}

impl Shape {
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
        let per_node = self.columns_per_node;
        let columns: Vec<usize> = self
            .nodes
            .iter()
            .flat_map(|&node| std::iter::repeat_n(node, per_node))
            .collect();
        let own_rows = policy.down_nodes * per_node;
        let read = |node: &usize| {
            self.rates
                .iter()
                .any(|&(user, _)| access.set(user).contains(node))
        };
        let unread_count = self.nodes.iter().filter(|node| !read(node)).count();
        let wide_rows = wide_parity(policy, unread_count) * per_node;

        let mut parts = Vec::with_capacity(self.rates.len());
        let mut wide = None;
        for &(user, rate) in &self.rates {
            let own: Vec<usize> = (0..columns.len())
                .filter(|&column| access.set(user).binary_search(&columns[column]).is_ok())
                .collect();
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
        Code::new(columns, parts, wide).expect("the planner keeps shapes within the limits")
    }
}

/// The stripe-wide parity rows for each column per node.
///
/// The users' own parity already restores `down_nodes` of the lost nodes, unless they are all among
/// the `unread_count` nodes that no user of the stripe reads.
pub(crate) fn wide_parity(policy: &Policy, unread_count: usize) -> usize {
    unread_count.clamp(policy.lost_nodes - policy.down_nodes, policy.lost_nodes)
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
