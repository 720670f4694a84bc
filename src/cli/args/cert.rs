//! The commands under `cert`.

use clap::{ArgGroup, Subcommand};
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum CertCommand {
    /// Give identity folders new keys and certificates; running daemons pick them up
    #[command(
        after_help = "Examples:\n  dmuss cert renew cluster\n  dmuss cert renew cluster/users/alice --days 90"
    )]
    Renew {
        /// Identity folders, or a cluster's folder for all of its own
        #[arg(required = true, value_name = "FOLDER")]
        folders: Vec<PathBuf>,
        /// How long they last [default: 730]
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..=36_500))]
        days: Option<u32>,
        /// The folder that holds ca/ [default: the one that holds FOLDER]
        #[arg(long, value_name = "DIR")]
        dir: Option<PathBuf>,
    },

    /// Have every daemon refuse a certificate from now on (admin)
    #[command(group = ArgGroup::new("which").required(true))]
    #[command(
        after_help = "Examples:\n  dmuss cert revoke cluster/users/alice\n  dmuss cert revoke --serial 5c1e04aa"
    )]
    Revoke {
        /// The certificate's file, or its identity folder
        #[arg(group = "which")]
        certificate: Option<PathBuf>,
        /// The certificate's serial number, in hex
        #[arg(long, group = "which", value_name = "HEX")]
        serial: Option<String>,
    },
}
