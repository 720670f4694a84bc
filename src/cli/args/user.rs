//! The commands of users.

use clap::{Subcommand, ValueEnum};
use std::{ffi::OsString, path::PathBuf};

#[derive(Subcommand)]
pub enum UserCommand {
    /// Read a secret, or all of them into a folder (user)
    #[command(
        after_help = "Examples:\n  dmuss get db/password\n  dmuss get tls/key -o key.pem --version 2\n  \
        dmuss get --tree secrets/\n  dmuss get -- -name-with-a-dash"
    )]
    Get {
        /// The secret's name
        #[arg(required_unless_present = "tree")]
        name: Option<String>,
        /// Write to this file, whole or not at all, in place of standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Read this version in place of the current one
        #[arg(long, value_name = "V")]
        version: Option<u64>,
        /// Write every secret to FOLDER/NAME
        #[arg(long, value_name = "FOLDER", conflicts_with_all = ["name", "output", "version"])]
        tree: Option<PathBuf>,
    },

    /// List secrets; one name a line when piped (user)
    #[command(after_help = "Examples:\n  dmuss ls\n  dmuss ls db --json")]
    Ls {
        /// Only the names PREFIX and PREFIX/...
        prefix: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// List the kept versions of a secret (user)
    #[command(after_help = "Example:\n  dmuss history db/password")]
    History {
        /// The secret's name
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Print secrets as a .env or JSON file (user)
    #[command(after_help = "Example:\n  dmuss export prod --format env > .env")]
    Export {
        /// Only the names under this prefix, which is dropped
        prefix: Option<String>,
        /// The kind of file
        #[arg(long, value_enum, default_value = "env", ignore_case = true)]
        format: ExportFormat,
    },

    /// Become a command, with secrets as its environment variables (user)
    #[command(
        after_help = "Examples:\n  dmuss exec prod -- ./server --port 8080\n  \
        dmuss exec prod --only DB_URL,API_KEY -- ./server"
    )]
    Exec {
        /// Only the names under this prefix, which is dropped
        prefix: Option<String>,
        /// Set only these variables, each of which must be there; other secrets are ignored
        #[arg(long, value_name = "VARIABLE,...", value_delimiter = ',')]
        only: Vec<String>,
        /// The command and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ExportFormat {
    Env,
    Json,
}
