//! The rates that two users can reach together.

use dmuss_scheme::{Planner, Privacy, Region};

use super::canvas::{COLOURS, Canvas, FAINT, INK, MARGIN, MUTED, Point};

const SIDE: f64 = 320.0;
const ORIGIN: Point = (MARGIN + 48.0, MARGIN + 56.0 + SIDE);

/// The slice of the capacity region in which all other users have rate zero, for `perfect` and
/// `pairwise` privacy, and for `cipher` if that is the planner's.
///
/// # Panics
///
/// Unless these are two different users of the topology.
pub fn region_svg(planner: &Planner, first_user: usize, second_user: usize) -> String {
    assert_ne!(first_user, second_user, "a slice needs two different users");
    let users = [first_user, second_user];
    let names = users.map(|user| planner.access().users()[user].as_str());
    let [wide, high] = users.map(|user| planner.region().single(user).limit);
    let unit = SIDE / (wide.max(high) + 1) as f64;
    let place = |(x, y): (usize, usize)| (ORIGIN.0 + x as f64 * unit, ORIGIN.1 - y as f64 * unit);

    let title = format!(
        "The rates that {} and {} can reach together",
        names[0], names[1]
    );
    let mut canvas = Canvas::default();
    canvas.heading(MARGIN + 10.0, &title);
    canvas.label(
        (MARGIN, MARGIN + 30.0),
        "in bytes per byte of node storage, without parity, while others store nothing",
        MUTED,
    );
    draw_axes(&mut canvas, names, wide.max(high) + 1, unit);

    let (left, mut y) = (ORIGIN.0 + SIDE + 28.0, ORIGIN.1 - SIDE + 12.0);
    // The larger region goes underneath; the dashes let both outlines show where they coincide.
    let own = planner.policy().privacy;
    let shapes = [
        (Privacy::Cipher, COLOURS[2], r#"stroke-width="4""#),
        (Privacy::Pairwise, COLOURS[1], r#"stroke-width="4""#),
        (
            Privacy::Perfect,
            COLOURS[0],
            r#"stroke-width="2" stroke-dasharray="6 4""#,
        ),
    ];
    let is_drawn = |privacy| privacy != Privacy::Cipher || privacy == own;
    for (privacy, colour, outline) in shapes.into_iter().filter(|shape| is_drawn(shape.0)) {
        let style = format!(
            r#"fill="{colour}" fill-opacity="0.25" stroke="{colour}" stroke-linejoin="round" {outline}"#
        );
        let notes = match limits(planner, privacy, users) {
            Some([wide, high, sum]) => {
                canvas.area(
                    &[
                        (0, 0),
                        (wide, 0),
                        (wide, sum - wide),
                        (sum - high, high),
                        (0, high),
                    ]
                    .map(place),
                    &style,
                );
                let mut notes = vec![
                    format!("R({}) ≤ {wide}", names[0]),
                    format!("R({}) ≤ {high}", names[1]),
                ];
                notes.extend(
                    (sum < wide + high)
                        .then(|| format!("R({}) + R({}) ≤ {sum}", names[0], names[1])),
                );
                notes
            }
            None => vec!["too many coalitions to draw".to_owned()],
        };
        canvas.rectangle((left, y - 11.0), (18.0, 13.0), &style);
        canvas.label((left + 28.0, y), &privacy.to_string(), INK);
        for note in notes {
            y += 19.0;
            canvas.label((left + 28.0, y), &note, MUTED);
        }
        y += 34.0;
    }
    canvas.finish(&title, ORIGIN.1 + 42.0)
}

/// The largest rate of each user alone, and the most that the two can add up to.
fn limits(planner: &Planner, privacy: Privacy, users: [usize; 2]) -> Option<[usize; 3]> {
    let mut policy = *planner.policy();
    policy.privacy = privacy;
    let region = Region::new(planner.access().clone(), policy).ok()?;
    let [wide, high] = users.map(|user| region.single(user).limit);
    let mut corner = vec![0; planner.access().users().len()];
    (corner[users[0]], corner[users[1]]) = (wide as u64, high as u64);
    // Only a limit on the sum can cut off the corner where both rates are at their largest.
    let of_both = region
        .tightest(&corner)
        .filter(|inequality| inequality.users.len() == 2);
    Some([
        wide,
        high,
        of_both.map_or(wide + high, |inequality| inequality.limit),
    ])
}

fn draw_axes(canvas: &mut Canvas, names: [&str; 2], largest: usize, unit: f64) {
    let (left, bottom) = ORIGIN;
    for tick in (0..=largest).step_by(largest.div_ceil(12)) {
        let (x, y) = (left + tick as f64 * unit, bottom - tick as f64 * unit);
        let colour = if tick == 0 { MUTED } else { FAINT };
        canvas.line((x, bottom), (x, bottom - SIDE), colour, "");
        canvas.line((left, y), (left + SIDE, y), colour, "");
        canvas.text(
            (x, bottom + 19.0),
            &tick.to_string(),
            r#"text-anchor="middle""#,
        );
        canvas.text(
            (left - 9.0, y + 4.5),
            &tick.to_string(),
            r#"text-anchor="end""#,
        );
    }
    canvas.text(
        (left + SIDE / 2.0, bottom + 40.0),
        &format!("R({})", names[0]),
        r#"text-anchor="middle""#,
    );
    let (x, y) = (MARGIN + 10.0, bottom - SIDE / 2.0);
    canvas.text(
        (x, y),
        &format!("R({})", names[1]),
        &format!(r#"text-anchor="middle" transform="rotate(-90 {x} {y})""#),
    );
}
