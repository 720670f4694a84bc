//! Mixes stripes by linear programming: the paper's memory sharing.
//!
//! There are too many stripes to list, so they are generated as needed. The dual programme puts
//! prices on users and nodes; a stripe that gains at those prices joins as a new constraint.

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution, Variable};

use super::Planner;
use super::fit::Fit;
use super::layout::{AVERAGE_WEIGHT, Layout};
use super::price::{Prices, gainful_shapes};
use crate::construction::Shape;
use crate::limits::{MAX_COLUMNS, MAX_COLUMNS_PER_NODE, MAX_JOINT_NODES};

/// Beyond this many users one solve costs more than the whole search may.
const MAX_USERS: usize = 1024;

/// How hard to search.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// For each number of columns per node. A step takes roughly 30 ns.
    steps: u64,
    most_per_node: usize,
}

impl Effort {
    pub const FULL: Self = Self {
        steps: 20_000_000,
        most_per_node: MAX_COLUMNS_PER_NODE,
    };
    /// Enough to compare topologies.
    pub const QUICK: Self = Self {
        steps: 2_000_000,
        most_per_node: 1,
    };
}

/// The effort of a quick search for a gainful stripe, and of a thorough one when that fails.
const PRICING_STEPS: [u64; 2] = [20_000, 4_000_000];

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

    for per_node in 1..=effort.most_per_node.min(MAX_COLUMNS / mix.nodes.len()) {
        let mut fit = Fit::new(planner, mix.users.clone(), mix.nodes.clone(), per_node)?;
        if let Some(shape) = proportional(&mut fit, sizes) {
            mix.admit(shape);
        }
        let converged = mix.generate(&mut fit, effort.steps).is_some();
        best.keep_better(
            mix.layout()?,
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
    fn generate(&mut self, fit: &mut Fit, steps: u64) -> Option<()> {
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

        while fit.steps < steps {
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
            let Some(shape) = PRICING_STEPS
                .iter()
                .find_map(|&steps| gainful_shapes(fit, &prices, steps).pop())
            else {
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
    fn layout(&mut self) -> Option<Layout> {
        'solving: loop {
            let mut layout = Layout::default();
            for (index, node_bytes) in self.node_bytes_of_shapes()?.into_iter().enumerate() {
                let shape = &self.shapes[index];
                let width = (node_bytes / shape.depth() as f64).round() as u64;
                // The solo shapes come first. They stay at any width, for users whom rounding drops.
                if width == 0 && index >= self.users.len() {
                    continue;
                }
                let code = match index < self.users.len() {
                    true => Some(self.planner.solo(self.users[index]).ok()?),
                    false => self.planner.joint(shape),
                };
                let Some(code) = code else {
                    self.shapes.remove(index);
                    continue 'solving;
                };
                layout.add(shape.clone(), code, width);
            }
            layout.fit_to(self.sizes)?;
            return Some(layout);
        }
    }

    /// Solves the primal programme, for the bytes that each shape puts on each of its nodes.
    fn node_bytes_of_shapes(&self) -> Option<Vec<f64>> {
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
        Some(
            amounts
                .into_iter()
                .map(|amount| solution.var_value(amount) * self.unit_bytes)
                .collect(),
        )
    }
}

fn solve(problem: &Problem) -> Option<Solution> {
    problem.solve().ok()?.into_solution().ok()
}
