//! The command line. Its spellings are a promise: add to them, and change none.

mod admin;
mod cert;
mod daemon;
mod groups;
mod plan;
mod user;

pub use {admin::*, cert::*, daemon::*, groups::parse, plan::*, user::*};

use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;

const OVERVIEW: &str = "\
Examples:
  dmuss demo
  dmuss init topology.toml cluster && dmuss up cluster
  dmuss -i cluster/admin put alice/db/password
  dmuss -i cluster/users/alice get db/password

Exit codes: 0 done, 1 other failure, 2 bad usage or input, 3 not found,
4 too few good nodes or no master, 5 denied, 6 check-and-set conflict.";

/// A secret store in which taking over all of one user's nodes reveals nothing about anyone else
#[derive(Parser)]
#[command(name = "dmuss", version, after_help = OVERVIEW)]
pub struct Cli {
    /// The identity folder to act as, such as cluster/admin or cluster/users/alice
    #[arg(short, long, global = true, env = "DMUSS_IDENTITY", value_name = "DIR")]
    pub identity: Option<PathBuf>,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a throwaway cluster, store files in it, and read them back as each user
    #[command(after_help = "Examples:\n  dmuss demo\n  dmuss demo ~/Documents")]
    Demo {
        /// The files to store; without it, built-in samples
        folder: Option<PathBuf>,
    },

    /// Write the identity folders of a new cluster
    #[command(after_help = "Example:\n  dmuss init topology.toml cluster")]
    Init {
        /// The topology file
        topology: PathBuf,
        /// Where to write them; nothing in it is overwritten
        dir: PathBuf,
    },

    /// Run a master in the foreground
    #[command(after_help = "Example:\n  dmuss master cluster/master --metrics 127.0.0.1:9400")]
    Master {
        #[command(flatten)]
        daemon: DaemonArgs,
        /// Keep the catalog in PostgreSQL; prefer the variable if the URL has a password
        #[arg(
            long,
            env = "DMUSS_CATALOG",
            hide_env_values = true,
            value_name = "URL"
        )]
        catalog: Option<String>,
    },

    /// Run a storage node in the foreground
    #[command(after_help = "Example:\n  dmuss node cluster/nodes/n1 --log-format json")]
    Node(DaemonArgs),

    /// Run all of a cluster's daemons on this machine, until Ctrl-C
    #[command(after_help = "Example:\n  dmuss up cluster")]
    Up {
        /// The folder that `init` wrote
        dir: PathBuf,
        #[command(flatten)]
        log: LogArgs,
    },

    /// Print a Compose file whose networks are a topology's access sets
    #[command(
        after_help = "Example:\n  dmuss compose topology.toml --init cluster > docker-compose.yml"
    )]
    Compose {
        /// The topology file; its addresses are ignored
        topology: PathBuf,
        /// Also write the containers' identity folders here, as `init` would
        #[arg(long, value_name = "DIR")]
        init: Option<PathBuf>,
    },

    /// Wait for Ctrl-C or SIGTERM: the first process of a user's container, which has no `sleep`
    #[command(hide = true)]
    Idle,

    /// Exit 0 if the daemon of an identity folder answers on this machine
    #[command(after_help = "Example:\n  dmuss health cluster/nodes/n1")]
    Health {
        /// The daemon's identity folder, or with --listen that of an agent's user
        folder: PathBuf,
        /// Where it listens, if not at the address in its config.toml
        #[arg(long, env = "DMUSS_LISTEN", value_name = "ADDRESS")]
        listen: Option<String>,
    },

    /// Show how sizes would be stored, or whether rates can be reached
    #[command(
        after_help = "Examples:\n  dmuss plan topology.toml --size alice=1MiB --size bob=2MiB --svg plan.svg\n  \
        dmuss plan topology.toml --rate alice=1 --rate bob=3/2\n  dmuss plan topology.toml --region alice,bob --svg region.svg"
    )]
    Plan(PlanArgs),

    /// Print a topology file with good access sets
    #[command(
        after_help = "Examples:\n  dmuss design --nodes 8 --users 4 > topology.toml\n  dmuss design --sites 3 --nodes 6 --users web,api,db > topology.toml\n  dmuss design --extend topology.toml --users jobs > larger.toml"
    )]
    Design(DesignArgs),

    /// Write out the secrets that copies of nodes' folders hold, with no master or network
    #[command(
        after_help = "Exits 4 if anything is missing, after writing the rest. The copies are not changed.\n\n\
        Examples:\n  dmuss recover secrets backup/n1 backup/n2 backup/n3\n  \
        dmuss recover secrets disks/*/data cluster/users/alice   # the last for its key"
    )]
    Recover(RecoverArgs),

    #[command(flatten)]
    Admin(AdminCommand),

    #[command(flatten)]
    User(UserCommand),

    #[command(flatten)]
    List(ListCommand),

    /// Serve a user's secrets to Vault's clients, read-only (user)
    #[command(after_help = "Examples:\n  dmuss agent --token-file token\n  \
        VAULT_ADDR=http://127.0.0.1:8200 VAULT_TOKEN=$(cat token) vault kv get secret/prod\n  \
        dmuss agent --listen unix:/run/dmuss/agent.sock --token-file token --max-stale 1h")]
    Agent(AgentArgs),

    /// List, renew and revoke certificates
    #[command(subcommand)]
    Cert(CertCommand),

    /// Manage the master's catalog
    #[command(subcommand)]
    Catalog(CatalogCommand),

    /// Work with a daemon's audit log, offline
    #[command(subcommand)]
    AuditLog(AuditLogCommand),

    /// Print a shell's completion script
    #[command(after_help = "Example:\n  dmuss completions bash > /etc/bash_completion.d/dmuss")]
    Completions { shell: clap_complete::Shell },

    /// Write the manual pages into a folder
    #[command(after_help = "Example:\n  dmuss man /usr/local/share/man/man1")]
    Man { dir: PathBuf },
}

#[derive(Args)]
pub struct RecoverArgs {
    /// A new or empty folder; each secret is written to OUT/USER/NAME
    pub out: PathBuf,
    /// Copies of nodes' identity folders or data/ folders, or folders that hold such copies
    #[arg(required = true, value_name = "FOLDER")]
    pub folders: Vec<PathBuf>,
    /// The master's public key [default: master_key in the config.toml of the folders given]
    #[arg(long, value_name = "HEX")]
    pub master_key: Option<String>,
    /// Recover this commit in place of the newest; with `none`, all shares, listed or not
    #[arg(long, value_name = "STAMP")]
    pub commit: Option<dmuss_recover::Choice>,
}

#[derive(Subcommand)]
pub enum CatalogCommand {
    /// Move a stopped master's catalog from SQLite to PostgreSQL
    #[command(
        after_help = "Example:\n  dmuss catalog move cluster/master postgres://dmuss@db.example/dmuss"
    )]
    Move {
        /// The master's identity folder
        folder: PathBuf,
        /// An empty database
        #[arg(env = "DMUSS_CATALOG", hide_env_values = true)]
        url: String,
    },
}

#[derive(Subcommand)]
pub enum AuditLogCommand {
    /// Check the log's hashes and signatures; exits 1 if a line was edited, removed or reordered
    #[command(after_help = "Examples:\n  dmuss audit-log verify cluster/master\n  \
        dmuss audit-log verify cluster/nodes/n1 --ca cluster/admin/ca.pem --file n1.jsonl")]
    Verify {
        /// The daemon's identity folder, or a copy; its keys are not needed
        folder: PathBuf,
        /// Trust the CAs in this file, in place of the folder's ca.pem; may be repeated
        #[arg(long, value_name = "FILE")]
        ca: Vec<PathBuf>,
        /// Check this file, in place of those in the folder; may be repeated
        #[arg(long)]
        file: Vec<PathBuf>,
        /// Require a line with this hash, as an earlier check printed it
        #[arg(long, value_name = "HASH")]
        expect: Option<String>,
    },
}
