//! Whole clusters of real processes beside their baselines, as a Markdown table.
//!
//! `cargo bench --bench cluster -- --help` lists the rows. The baselines' processes are this
//! program too; see [`bare`].

mod agent;
mod bao;
mod bare;
mod bulk;
mod crowd;
mod daemons;
mod data;
mod http;
mod measure;
mod process;
mod readers;
mod relay;
mod scale;
mod small;
mod split;
mod watching;

use clap::Parser;
use std::{path::PathBuf, process::ExitCode};
use tempfile::TempDir;

type Result<T = (), E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

// The command's allocator, so that the baselines have it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MIB: u64 = 1 << 20;

const PAPER_EXAMPLE: &str = include_str!("../../topologies/paper-example.toml");
const RESILIENT: &str = include_str!("../../topologies/resilient.toml");
const TOPOLOGIES: [(&str, &str); 2] = [("paper-example", PAPER_EXAMPLE), ("resilient", RESILIENT)];

type Row = fn(&Bench) -> Result;

const ROWS: [(&str, Row); 18] = [
    ("split", split::run),
    ("put", bulk::put),
    ("get", bulk::get),
    ("warm", small::warm),
    ("trips", small::trips),
    ("cold", small::cold),
    ("hung", small::hung),
    ("writers", small::writers),
    ("readers", readers::run),
    ("bytes", scale::bytes),
    ("secrets", scale::secrets),
    ("nodes", scale::nodes),
    ("users", crowd::users),
    ("connections", crowd::connections),
    ("agent", agent::reads),
    ("agent-memory", agent::memory),
    ("watch", watching::delay),
    ("watchers", watching::idle),
];

/// Measures clusters of real processes beside their baselines
#[derive(Parser)]
struct Options {
    /// The rows to run; without any, all
    #[arg(value_parser = ROWS.map(|row| row.0))]
    rows: Vec<String>,
    /// Where the clusters keep their data; it needs 20 GiB
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    folder: PathBuf,
    /// Samples of each side in the rows that take seconds; quick rows take a multiple
    #[arg(long, default_value = "5")]
    samples: std::num::NonZeroUsize,
    /// Divide sizes, counts and durations by this, for a quick look
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=100))]
    shrink: u64,
    /// The most users in the row `users`
    #[arg(long, default_value_t = 10_000)]
    users: usize,
    /// OpenBao's command, for the row `agent`
    #[arg(long, default_value = "bao")]
    bao: PathBuf,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

struct Bench {
    folder: PathBuf,
    samples: usize,
    shrink: u64,
    users: usize,
    bao: PathBuf,
    /// For the library clients.
    runtime: tokio::runtime::Runtime,
}

impl Bench {
    fn scratch(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(&self.folder)?)
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = match arguments.split_first() {
        Some((first, rest)) if first == bare::COMMAND => bare::main(rest),
        // `cargo test --all-targets` runs this program too, but without the flag.
        _ if !arguments.iter().any(|argument| argument == "--bench") => Ok(()),
        _ => run(Options::parse()),
    };
    if let Err(error) = result {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run(options: Options) -> Result {
    process::allow_many_files();
    let bench = Bench {
        folder: options.folder,
        samples: options.samples.get(),
        shrink: options.shrink,
        users: options.users,
        bao: options.bao,
        runtime: tokio::runtime::Runtime::new()?,
    };
    println!(
        "Cores: {}; kernel `{}`; load average at the start: {}.\n",
        std::thread::available_parallelism()?,
        dmuss_scheme::kernel::name(),
        process::load_average()
    );
    measure::print_header();
    let mut failed = Vec::new();
    for (name, row) in ROWS {
        let wanted = options.rows.is_empty() || options.rows.iter().any(|row| row == name);
        if wanted && let Err(error) = row(&bench) {
            eprintln!("row {name} failed: {error}");
            failed.push(name);
        }
    }
    if !failed.is_empty() {
        return Err(format!("these rows failed: {}", failed.join(", ")).into());
    }
    Ok(())
}
