//! The arguments of the daemons.

use clap::{Args, ValueEnum};
use std::path::PathBuf;

#[derive(Args)]
pub struct DaemonArgs {
    /// The daemon's identity folder; it keeps its state in data/ there
    pub folder: PathBuf,
    /// Listen here, in place of the address in config.toml
    #[arg(long, env = "DMUSS_LISTEN", value_name = "ADDRESS")]
    pub listen: Option<String>,
    /// Serve Prometheus metrics at http://ADDRESS/metrics
    #[arg(long, env = "DMUSS_METRICS", value_name = "ADDRESS")]
    pub metrics: Option<String>,
    /// Where the audit log goes
    #[arg(
        long,
        env = "DMUSS_AUDIT_LOG",
        value_enum,
        default_value = "file",
        ignore_case = true
    )]
    pub audit_log: AuditDestination,
    #[command(flatten)]
    pub log: LogArgs,
    /// Stop when standard input ends, so that a child of `up` never outlives it
    #[arg(long, hide = true)]
    pub until_stdin_ends: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum AuditDestination {
    /// audit.jsonl in the identity folder
    File,
    /// Standard output, for a container's log collector
    Stdout,
}

#[derive(Args, Clone, Copy)]
pub struct LogArgs {
    /// With json, every change is logged with its request id
    #[arg(
        long,
        env = "DMUSS_LOG_FORMAT",
        value_enum,
        default_value = "text",
        ignore_case = true
    )]
    pub log_format: LogFormat,
    /// One of error, warn, info and debug
    #[arg(
        long,
        env = "DMUSS_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    pub log_level: tracing::Level,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}
