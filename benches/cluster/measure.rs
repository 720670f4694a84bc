//! Taking samples in turn, and printing the table.

use crate::Result;
use std::time::Instant;

/// The seconds that `work` takes.
pub fn time<T, E>(work: impl FnOnce() -> std::result::Result<T, E>) -> Result<f64>
where
    E: Into<Box<dyn std::error::Error + Send + Sync>>,
{
    let started = Instant::now();
    work().map_err(Into::into)?;
    Ok(started.elapsed().as_secs_f64())
}

pub fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    quantile(&mut samples, 0.5)
}

/// The median of each side. They take turns, and each goes first as often as the others, so that
/// a change in the machine's mood falls on all alike.
pub fn in_turn<const N: usize>(
    count: usize,
    sides: [&mut dyn FnMut() -> Result<f64>; N],
) -> Result<[f64; N]> {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..count {
        for side in (0..N).map(|side| (side + round) % N) {
            samples[side].push(sides[side]()?);
        }
    }
    Ok(samples.map(median))
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{:.0} µs", seconds * 1e6),
        ..0.1 => format!("{:.1} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}

pub fn speed(bytes: u64, seconds: f64) -> String {
    format!("{:.0} MB/s", bytes as f64 / seconds / 1e6)
}

pub fn size(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / crate::MIB as f64)
}

/// A figure, its unit, and what it should be.
pub enum Verdict {
    AtLeast(f64, f64, &'static str),
    AtMost(f64, f64, &'static str),
    NoTarget,
}

pub fn print_header() {
    println!("| Work | dmuss | Baseline | Result | Target | Met |");
    println!("|---|--:|--:|--:|--:|---|");
}

pub fn print_row(work: &str, product: &str, baseline: &str, verdict: Verdict) {
    let (figure, sign, target, unit, met) = match verdict {
        Verdict::AtLeast(figure, target, unit) => (figure, '≥', target, unit, figure >= target),
        Verdict::AtMost(figure, target, unit) => (figure, '≤', target, unit, figure <= target),
        Verdict::NoTarget => return println!("| {work} | {product} | {baseline} | | | |"),
    };
    let digits = if figure < 20.0 && figure.fract() != 0.0 {
        2
    } else {
        0
    };
    let met = if met { "yes" } else { "**no**" };
    println!(
        "| {work} | {product} | {baseline} | {figure:.digits$}{unit} | {sign} {target}{unit} | {met} |"
    );
}
