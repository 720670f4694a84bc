//! Mixes stripes by linear programming: the paper's memory sharing.
//!
//! There are too many stripes to list, so they are generated as needed. The dual programme puts
//! prices on users and nodes; a stripe that gains at those prices joins as a new constraint.

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution, Variable};

use super::fit::Fit;
use super::layout::{AVERAGE_WEIGHT, Layout};
use super::price::{Pricer, Prices};
use super::{Planner, rounding};
use crate::construction::Shape;
use crate::limits::{MAX_COLUMNS, MAX_COLUMNS_PER_NODE, MAX_JOINT_NODES};

/// Beyond this many users one solve costs more than the whole search may.
const MAX_USERS: usize = 1024;

/// How hard to search.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// For each number of columns per node. A step takes roughly 30 ns.
    steps: u64,
    /// How many of those may go to partial stripes.
    partial_steps: u64,
    most_per_node: usize,
}

impl Effort {
    pub const FULL: Self = Self {
        steps: 20_000_000,
        partial_steps: 5_000_000,
        most_per_node: MAX_COLUMNS_PER_NODE,
    };
    /// Enough to compare topologies.
    pub const QUICK: Self = Self {
        steps: 2_000_000,
        partial_steps: 10_000,
        most_per_node: 1,
    };

    /// Whether the plan is meant to meet a bound to the byte, and not only to be compared.
    pub(super) fn seeks_proof(self) -> bool {
        self.most_per_node > 1
    }
}

/// More columns per node mean more arithmetic, so they must save this fraction of storage.
const WORTHWHILE: f64 = 2e-3;

/// Sizes and prices are scaled to about this, well above the solver's absolute tolerance.
const SCALE: f64 = 1000.0;

/// Replaces `best` with better layouts for as long as it finds any.
///
/// Giving up is always safe, so a failure of the solver just ends the search.
pub(super) fn improve(
    planner: &Planner,
    sizes: &[u64],
    bound_bytes: f64,
    effort: Effort,
    separate: &Layout,
    best: &mut Layout,
) -> Option<()> {
    let access = planner.access();
    let users: Vec<usize> = (0..sizes.len()).filter(|&user| sizes[user] > 0).collect();
    let mut nodes: Vec<usize> = separate
        .shapes()
        .flat_map(|shape| &shape.columns)
        .chain(users.iter().flat_map(|&user| access.set(user)))
        .copied()
        .collect();
    nodes.sort_unstable();
    nodes.dedup();
    if users.len() > MAX_USERS || nodes.len() > MAX_JOINT_NODES {
        return None;
    }
    let mut mix = Mix {
        planner,
        sizes,
        users,
        nodes,
        unit_bytes: bound_bytes / SCALE,
        shapes: Vec::new(),
    };
    separate
        .shapes()
        .chain(best.shapes())
        .for_each(|shape| _ = mix.admit(shape.clone()));

    let mut partial_steps = effort.partial_steps;
    for per_node in 1..=effort.most_per_node.min(MAX_COLUMNS / mix.nodes.len()) {
        let mut fit = Fit::new(planner, mix.users.clone(), mix.nodes.clone(), per_node)?;
        if let Some(shape) = proportional(&mut fit, sizes) {
            mix.admit(shape);
        }
        let pricer = Pricer::new(&fit, partial_steps);
        let converged = mix.generate(&mut fit, pricer, effort.steps).is_some();
        if per_node == 1 {
            // Uneven columns even out sites. Otherwise they seldom gain, and get little effort.
            partial_steps = match access.has_failing_sites(planner.policy()) {
                true => partial_steps / 64,
                false => partial_steps.min(fit.steps / 4),
            };
        }
        best.keep_better(
            mix.layout(effort)?,
            access,
            if per_node == 1 { 0.0 } else { WORTHWHILE },
        );
        // More columns only enlarge a search that was already too large.
        if !converged
            || best.fullest_node_bytes(access) as f64 <= (bound_bytes * (1.0 + WORTHWHILE)).ceil()
        {
            break;
        }
    }
    Some(())
}

/// The stripe whose rates follow the sizes most closely. It is often the whole answer, and the
/// kind that pricing meets last.
fn proportional(fit: &mut Fit, sizes: &[u64]) -> Option<Shape> {
    let mut open: Vec<usize> = (0..fit.users.len()).collect();
    let served =
        |fit: &Fit, user: usize| (fit.rates[user] as f64 + 0.5) / sizes[fit.users[user]] as f64;
    while let Some(&user) = open
        .iter()
        .min_by(|&&a, &&b| served(fit, a).total_cmp(&served(fit, b)))
    {
        if !fit.raise(user) {
            open.retain(|&other| other != user);
        }
    }
    let shape = fit.holds().then(|| fit.shape());
    fit.clear();
    shape.filter(|shape| !shape.rates.is_empty())
}

struct Mix<'a> {
    planner: &'a Planner,
    sizes: &'a [u64],
    users: Vec<usize>,
    nodes: Vec<usize>,
    unit_bytes: f64,
    shapes: Vec<Shape>,
}

impl Mix<'_> {
    /// Whether the shape is new.
    fn admit(&mut self, shape: Shape) -> bool {
        let new = !self.shapes.contains(&shape);
        if new {
            self.shapes.push(shape);
        }
        new
    }

    /// What a byte on any node costs for adding to the total.
    fn base_price(&self) -> f64 {
        SCALE * AVERAGE_WEIGHT / self.planner.access().nodes().len() as f64
    }

    /// A shape's coefficients, per byte on each of its nodes: its rates for the users, and minus
    /// one for the nodes, which are numbered after the users.
    fn coefficients(&self, shape: &Shape) -> impl Iterator<Item = (usize, f64)> {
        let position =
            |sorted: &[usize], item: usize| sorted.partition_point(|&other| other < item);
        let per_node = shape.depth() as f64;
        let rates = shape
            .rates
            .iter()
            .map(move |&(user, rate)| (position(&self.users, user), rate as f64 / per_node));
        rates.chain(shape.loads().map(move |(node, count)| {
            (
                self.users.len() + position(&self.nodes, node),
                -(count as f64) / per_node,
            )
        }))
    }

    fn demands(&self) -> impl Iterator<Item = f64> {
        self.users
            .iter()
            .map(|&user| self.sizes[user] as f64 / self.unit_bytes)
    }

    /// Admits gainful shapes until it finds none. Returns `None` if it had to stop sooner.
    fn generate(&mut self, fit: &mut Fit, mut pricer: Pricer, steps: u64) -> Option<()> {
        let mut dual = Problem::new(OptimizationDirection::Maximize);
        let worth = self.demands().chain(self.nodes.iter().map(|_| 0.0));
        let prices: Vec<Variable> = worth
            .map(|worth| dual.add_var(worth, (0.0, f64::INFINITY)))
            .collect();
        let (user_prices, node_prices) = prices.split_at(self.users.len());
        dual.add_constraint(
            node_prices.iter().map(|&price| (price, 1.0)),
            ComparisonOp::Le,
            SCALE,
        );
        let no_gain = |mix: &Self, shape: &Shape| {
            let terms: Vec<(Variable, f64)> = mix
                .coefficients(shape)
                .map(|(index, factor)| (prices[index], factor))
                .collect();
            (
                terms,
                mix.base_price() * shape.columns.len() as f64 / shape.depth() as f64,
            )
        };
        for shape in &self.shapes {
            let (terms, limit) = no_gain(self, shape);
            dual.add_constraint(terms, ComparisonOp::Le, limit);
        }
        let mut solution = solve(&dual)?;

        // No mix has a node below the bound, or less in all than the payload.
        let least = SCALE * SCALE + self.base_price() * self.demands().sum::<f64>();
        while fit.steps < steps {
            if solution.objective() <= least * (1.0 + 1e-9) {
                return Some(());
            }
            let prices = Prices {
                users: user_prices
                    .iter()
                    .map(|&price| solution.var_value(price))
                    .collect(),
                nodes: node_prices
                    .iter()
                    .map(|&price| solution.var_value(price) + self.base_price())
                    .collect(),
            };
            let Some(shape) = pricer.gainful_shape(fit, &prices) else {
                return Some(());
            };
            let (terms, limit) = no_gain(self, &shape);
            self.admit(shape).then_some(())?;
            let pivots = solution.stats().lp_iterations;
            solution = solution
                .add_constraint(terms, ComparisonOp::Le, limit)
                .ok()?
                .into_solution()
                .ok()?;
            let pivots = solution.stats().lp_iterations.saturating_sub(pivots) + 4;
            fit.steps +=
                pivots * (self.shapes.len() * (self.users.len() + self.nodes.len())) as u64 / 16;
        }
        None
    }

    /// The best mix of the shapes that have a checked code, in whole bytes.
    fn layout(&mut self, effort: Effort) -> Option<Layout> {
        let access = self.planner.access();
        loop {
            let (fullest, node_bytes) = self.node_bytes_of_shapes()?;
            let widths = self.shapes.iter().zip(node_bytes);
            let widths: Vec<_> = widths
                .map(|(shape, bytes)| (shape, bytes / shape.depth() as f64))
                .collect();
            let rounded = widths
                .iter()
                .map(|&(shape, width)| (shape, width.round() as u64));
            let mut layout = match self.with_codes(rounded) {
                Ok(layout) => layout,
                Err(failed) => {
                    // The solo shapes come first, and stay.
                    let index = self.shapes.iter().position(|shape| *shape == failed);
                    self.shapes
                        .remove(index.filter(|&index| index >= self.users.len())?);
                    continue;
                }
            };
            layout.fit_to(self.sizes)?;
            let least = (fullest * (1.0 - 1e-12)).ceil() as u64;
            let excess = layout.fullest_node_bytes(access).saturating_sub(least);
            if excess > 0 && effort.seeks_proof() {
                // A further stripe is not worth a few bytes of a large plan.
                let is_small = excess as f64 > fullest * AVERAGE_WEIGHT;
                let mut widths = widths;
                widths.retain(|&(_, width)| is_small || width >= 0.5);
                if let Some(exact) = self.exact_layout(&widths, least) {
                    layout = exact;
                }
            }
            return Some(layout);
        }
    }

    fn exact_layout(&self, widths: &[(&Shape, f64)], most_bytes: u64) -> Option<Layout> {
        let node_count = self.planner.access().nodes().len();
        let whole = rounding::whole_widths(widths, self.sizes, node_count, most_bytes)?;
        let mut layout = self
            .with_codes(widths.iter().map(|pair| pair.0).zip(whole))
            .ok()?;
        layout.fit_to(self.sizes)?;
        Some(layout)
    }

    /// Fails with a shape for which no code passes the check.
    fn with_codes<'s>(
        &self,
        widths: impl Iterator<Item = (&'s Shape, u64)>,
    ) -> Result<Layout, Shape> {
        let mut layout = Layout::default();
        for (shape, width) in widths {
            // Solo shapes stay at any width, for users whom rounding drops.
            if self.shapes[..self.users.len()].contains(shape) {
                layout.add_solo(shape.clone(), width);
            } else if width > 0 {
                let code = self.planner.joint(shape).ok_or_else(|| shape.clone())?;
                layout.add(shape.clone(), code, width);
            }
        }
        Ok(layout)
    }

    /// Solves the primal programme, for the fullest node and for the bytes that each shape puts on each of its nodes.
    fn node_bytes_of_shapes(&self) -> Option<(f64, Vec<f64>)> {
        let mut primal = Problem::new(OptimizationDirection::Minimize);
        let fullest = primal.add_var(SCALE, (0.0, f64::INFINITY));
        let mut rows = vec![Vec::new(); self.users.len()];
        rows.resize(self.users.len() + self.nodes.len(), vec![(fullest, 1.0)]);
        let mut amounts = Vec::new();
        for shape in &self.shapes {
            let amount = primal.add_var(
                self.base_price() * shape.columns.len() as f64 / shape.depth() as f64,
                (0.0, f64::INFINITY),
            );
            self.coefficients(shape)
                .for_each(|(row, factor)| rows[row].push((amount, factor)));
            amounts.push(amount);
        }
        for (terms, least) in rows
            .into_iter()
            .zip(self.demands().chain(std::iter::repeat(0.0)))
        {
            primal.add_constraint(terms, ComparisonOp::Ge, least);
        }
        let solution = solve(&primal)?;
        let bytes = |variable| solution.var_value(variable) * self.unit_bytes;
        Some((bytes(fullest), amounts.into_iter().map(bytes).collect()))
    }
}

fn solve(problem: &Problem) -> Option<Solution> {
    problem.solve().ok()?.into_solution().ok()
}
