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

    /// List each identity's certificates, with serial, expiry, last use and state (admin)
    #[command(after_help = "Examples:\n  dmuss cert ls\n  dmuss cert ls --json")]
    Ls {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Have every daemon refuse an identity's certificates so far, or one certificate (admin)
    #[command(group = ArgGroup::new("which").required(true))]
    #[command(
        after_help = "Examples:\n  dmuss cert revoke cluster/users/alice\n  dmuss cert revoke --name writer/ci\n  \
        dmuss cert revoke intermediate.pem\n  dmuss cert revoke --serial 5c1e04aa --issuer intermediate.pem"
    )]
    Revoke {
        /// An identity folder, for all certificates issued to it until now; or one certificate's file
        #[arg(group = "which")]
        certificate: Option<PathBuf>,
        /// An identity, such as user/alice or master, for all certificates issued to it until now
        #[arg(long, group = "which", value_name = "ROLE/NAME")]
        name: Option<String>,
        /// One certificate's serial number, in hex
        #[arg(long, group = "which", value_name = "HEX")]
        serial: Option<String>,
        /// The certificate of the CA that issued that serial [default: every CA]
        #[arg(long, conflicts_with_all = ["certificate", "name"], value_name = "FILE")]
        issuer: Option<PathBuf>,
    },
}
