//! Who reads which node, above what each node stores. Both halves share one column per node.

use dmuss_input::format_size;
use dmuss_scheme::{Access, Code, Plan, Planner};

use super::canvas::{COLOURS, Canvas, FAINT, INK, MARGIN, MUTED, text_width};
use crate::words;

/// Beyond this many users, only those who store most get a row.
const MOST_USERS: usize = 24;

const ROW_HEIGHT: f64 = 24.0;
const SITE_GAP: f64 = 0.5;
const CHART_HEIGHT: f64 = 190.0;
const BOUND_COLOUR: &str = "#c81e1e";
const OTHER_STRIPES_COLOUR: &str = "#7b8794";

/// One picture of who reads which node, the stripes on each node, and storage against the bound.
pub fn plan_svg(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let access = planner.access();
    let mut users: Vec<usize> = (0..sizes.len()).collect();
    users.sort_by_key(|&user| std::cmp::Reverse(sizes[user]));
    users.truncate(MOST_USERS);
    users.sort_unstable();
    let names = users.iter().map(|&user| text_width(&access.users()[user]));
    let mut picture = Picture {
        planner,
        plan,
        sizes,
        canvas: Canvas::default(),
        left: MARGIN + names.fold(40.0, f64::max) + 12.0,
        pitch: (480.0 / access.nodes().len().max(1) as f64).clamp(16.0, 60.0),
        slots: slots(access),
        y: MARGIN + 10.0,
    };
    picture.draw_access(&users);
    picture.draw_storage();
    picture.draw_legend();
    let title = format!(
        "Storage plan: the fullest node holds {}",
        format_size(plan.fullest_node_bytes())
    );
    picture.canvas.finish(&title, picture.y)
}

/// Nodes stand site by site, with a gap between sites.
fn slots(access: &Access) -> Vec<f64> {
    let nodes = words::nodes_by_site(access);
    let (mut slots, mut next) = (vec![0.0; nodes.len()], 0.0);
    for site in nodes.chunk_by(|&a, &b| access.site_of(a) == access.site_of(b)) {
        for &node in site {
            (slots[node], next) = (next, next + 1.0);
        }
        next += SITE_GAP;
    }
    slots
}

struct Picture<'a> {
    planner: &'a Planner,
    plan: &'a Plan,
    sizes: &'a [u64],
    canvas: Canvas,
    /// Where the first node's column starts, and the width of each.
    left: f64,
    pitch: f64,
    /// How many widths from the left each node is.
    slots: Vec<f64>,
    /// The baseline of what was drawn last.
    y: f64,
}

impl Picture<'_> {
    fn centre(&self, node: usize) -> f64 {
        self.left + (self.slots[node] + 0.5) * self.pitch
    }

    fn right(&self) -> f64 {
        let last = self.slots.iter().copied().fold(-1.0, f64::max);
        self.left + (last + 1.0) * self.pitch
    }

    /// Each site's name, over a line that spans its nodes. Names that would collide take turns on
    /// several lines.
    fn draw_site_names(&mut self) {
        let mut line_ends: Vec<f64> = Vec::new();
        let mut spans = Vec::new();
        for (name, nodes) in self.planner.access().sites() {
            let (Some(&first), Some(&last)) = (nodes.first(), nodes.last()) else {
                continue;
            };
            let [from, to] = [(first, -0.45), (last, 0.45)]
                .map(|(node, side)| self.centre(node) + side * self.pitch);
            let line = line_ends
                .iter()
                .position(|&end| end <= from)
                .unwrap_or(line_ends.len());
            line_ends.resize(line_ends.len().max(line + 1), 0.0);
            line_ends[line] = from + text_width(name) + 4.0;
            self.canvas
                .label((from, self.y + 18.0 * (line + 1) as f64), name, MUTED);
            spans.push((from, to));
        }
        if !spans.is_empty() {
            self.y += 18.0 * line_ends.len() as f64 + 6.0;
        }
        for (from, to) in spans {
            self.canvas.line((from, self.y), (to, self.y), MUTED, "");
        }
    }

    fn draw_access(&mut self, users: &[usize]) {
        let access = self.planner.access();
        self.canvas.heading(self.y, "Who reads which node");
        self.y += 8.0;
        self.draw_site_names();
        self.draw_node_names();
        for &user in users {
            self.y += ROW_HEIGHT;
            let middle = self.y - 4.5;
            self.canvas
                .label((MARGIN, self.y), &access.users()[user], INK);
            self.canvas
                .line((self.left, middle), (self.right(), middle), FAINT, "");
            for &node in access.set(user) {
                self.canvas.dot((self.centre(node), middle), 6.0, INK);
            }
            self.canvas.label(
                (self.right() + 12.0, self.y),
                &format_size(self.sizes[user]),
                MUTED,
            );
        }
        if users.len() < self.sizes.len() {
            self.y += ROW_HEIGHT;
            let text = format!(
                "and {}, none storing more",
                words::count(self.sizes.len() - users.len(), "other user")
            );
            self.canvas.label((MARGIN, self.y), &text, MUTED);
        }
    }

    /// Upright if they fit, and turned on their side if not.
    fn draw_node_names(&mut self) {
        let names = self.planner.access().nodes();
        let longest = names
            .iter()
            .map(|name| text_width(name))
            .fold(0.0, f64::max);
        let upright = longest + 4.0 <= self.pitch;
        self.y += if upright { 18.0 } else { longest + 6.0 };
        for (node, name) in names.iter().enumerate() {
            let (x, y) = (self.centre(node), self.y);
            if upright {
                self.canvas.text((x, y), name, r#"text-anchor="middle""#);
            } else {
                self.canvas.text(
                    (x, y + 4.5),
                    name,
                    &format!(r#"transform="rotate(-90 {x:.1} {y:.1})""#),
                );
            }
        }
    }

    fn draw_storage(&mut self) {
        let plan = self.plan;
        self.y += 42.0;
        self.canvas.heading(self.y, "What each node stores");
        let policy = words::policy(self.planner);
        // With sites, one line would run into the labels of the levels.
        let line_count = 1 + self.planner.access().sites().len().min(1);
        for line in policy.splitn(line_count, "; ") {
            self.y += 20.0;
            self.canvas.label((MARGIN, self.y), line, MUTED);
        }
        self.y += 20.0 + CHART_HEIGHT;
        let (floor, scale) = (self.y, CHART_HEIGHT / plan.separate_bytes().max(1.0));

        let separate = plan.separate_node_bytes();
        self.draw_bars(
            &mut vec![floor; separate.len()],
            separate,
            scale,
            0.8,
            FAINT,
        );

        let mut tops = vec![floor; separate.len()];
        let (listed, others) = plan
            .stripes()
            .split_at(plan.stripes().len().min(COLOURS.len()));
        for (stripes, colour) in listed
            .chunks(1)
            .zip(COLOURS)
            .chain([(others, OTHER_STRIPES_COLOUR)])
        {
            let bytes = self.node_bytes(
                stripes
                    .iter()
                    .map(|stripe| (stripe.code().code(), stripe.width())),
            );
            self.draw_bars(&mut tops, &bytes, scale, 0.56, colour);
        }
        self.canvas
            .line((self.left, floor), (self.right(), floor), MUTED, "");
        self.draw_levels(floor, scale);
        self.draw_node_names();
        self.draw_site_names();
    }

    fn node_bytes<'c>(&self, stripes: impl Iterator<Item = (&'c Code, u64)>) -> Vec<u64> {
        let mut bytes = vec![0; self.planner.access().nodes().len()];
        for (code, width) in stripes {
            code.columns().iter().for_each(|&node| bytes[node] += width);
        }
        bytes
    }

    /// Stacks a bar on each node's top, taking up the fraction `fill` of its column.
    fn draw_bars(&mut self, tops: &mut [f64], bytes: &[u64], scale: f64, fill: f64, colour: &str) {
        for (node, &bytes) in bytes.iter().enumerate().filter(|&(_, &bytes)| bytes > 0) {
            let (width, height) = (self.pitch * fill, bytes as f64 * scale);
            tops[node] -= height;
            self.canvas.rectangle(
                (self.centre(node) - width / 2.0, tops[node]),
                (width, height),
                &format!(r#"fill="{colour}""#),
            );
        }
    }

    /// The bound's line, and labels that move up rather than overlap.
    fn draw_levels(&mut self, floor: f64, scale: f64) {
        let plan = self.plan;
        let level = floor - plan.best_bound_bytes() * scale;
        self.canvas.line(
            (self.left, level),
            (self.right() + 6.0, level),
            BOUND_COLOUR,
            r#"stroke-width="2" stroke-dasharray="6 4""#,
        );
        let mut below = f64::INFINITY;
        for (name, bytes, colour) in [
            ("bound", plan.best_bound_bytes(), BOUND_COLOUR),
            ("fullest node", plan.fullest_node_bytes() as f64, INK),
            ("shared separately", plan.separate_bytes(), MUTED),
        ] {
            below = (floor - bytes * scale + 4.5).min(below - 16.0);
            self.canvas.label(
                (self.right() + 12.0, below),
                &format!("{name}: {}", words::size(bytes)),
                colour,
            );
        }
    }

    fn draw_legend(&mut self) {
        let stripes = self.plan.stripes();
        let entry = |(stripe, colour): (&dmuss_scheme::Stripe, &'static str)| {
            let rates = words::rates(self.planner.access(), stripe);
            (
                colour,
                format!(
                    "a stripe {} wide, at rates {rates}",
                    format_size(stripe.width())
                ),
            )
        };
        let mut entries: Vec<(&str, String)> = stripes.iter().zip(COLOURS).map(entry).collect();
        if stripes.len() > COLOURS.len() {
            entries.push((
                OTHER_STRIPES_COLOUR,
                words::count(stripes.len() - COLOURS.len(), "narrower stripe"),
            ));
        }
        entries.push((
            FAINT,
            "if each user's secrets were shared separately".to_owned(),
        ));
        self.y += 10.0;
        for (colour, text) in entries {
            self.y += 20.0;
            self.canvas.rectangle(
                (MARGIN, self.y - 11.0),
                (13.0, 13.0),
                &format!(r#"fill="{colour}""#),
            );
            self.canvas.label((MARGIN + 21.0, self.y), &text, INK);
        }
    }
}
