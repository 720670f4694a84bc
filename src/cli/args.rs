//! The command line. Its spellings are a promise: add to them, and change none.

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use std::{ffi::OsString, path::PathBuf};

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
        /// The daemon's identity folder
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
    #[command(after_help = "Example:\n  dmuss design --nodes 8 --users 4 > topology.toml")]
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

    /// Renew and revoke certificates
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

#[derive(Args)]
pub struct PlanArgs {
    /// The topology file; it needs no real addresses
    pub topology: PathBuf,
    /// A user's bytes, such as alice=4MiB; with none given, every user has 1 MiB
    #[arg(long, value_name = "USER=SIZE", num_args = 1..)]
    pub size: Vec<String>,
    /// A user's rate, such as bob=3/2; exits 1 if the rates are outside the capacity region
    #[arg(long, value_name = "USER=RATE", num_args = 1.., conflicts_with_all = ["size", "json", "svg", "region"])]
    pub rate: Vec<String>,
    /// Print the stripes and their matrices as JSON
    #[arg(long, conflicts_with = "region")]
    pub json: bool,
    /// Draw the plan into this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Draw the capacity region of two users instead, to the --svg file or standard output
    #[arg(long, value_name = "USER,USER")]
    pub region: Option<String>,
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

#[derive(Args)]
pub struct DesignArgs {
    /// How many storage nodes
    #[arg(long, value_name = "N")]
    pub nodes: usize,
    /// How many users
    #[arg(long, value_name = "K")]
    pub users: usize,
    /// The kind of privacy
    #[arg(long, value_enum, default_value = "perfect", ignore_case = true)]
    pub privacy: Privacy,
    /// Any this many users, with all their nodes, learn nothing of the others
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub colluding_users: usize,
    /// Any this many nodes learn nothing
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub colluding_nodes: usize,
    /// A user reads while this many of its nodes are down
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub down_nodes: usize,
    /// This many destroyed nodes can be rebuilt [default: as --down-nodes]
    #[arg(long, value_name = "N")]
    pub lost_nodes: Option<usize>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Privacy {
    Perfect,
    Pairwise,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Store a secret, or a whole tree of them (admin)
    #[command(
        after_help = "Examples:\n  dmuss put alice/db/password          # asks, without echo\n  \
        dmuss put alice/tls/key key.pem --cas 3\n  pg_dump app | dmuss put bob/backups/app.sql\n  dmuss put --tree secrets/"
    )]
    Put {
        /// Whose secret, and its name
        #[arg(value_name = "USER/NAME", required_unless_present = "tree")]
        secret: Option<String>,
        /// Where the value is; without it, standard input. Bytes are stored exactly
        file: Option<PathBuf>,
        /// Store only if this is the current version; 0 if the secret must be new
        #[arg(long, value_name = "VERSION")]
        cas: Option<u64>,
        /// Store every FOLDER/USER/NAME, coded jointly, in one commit
        #[arg(long, value_name = "FOLDER", conflicts_with_all = ["secret", "file", "cas"])]
        tree: Option<PathBuf>,
    },

    /// Store each key of a .env or JSON file as a secret, in one commit (admin)
    #[command(after_help = "Example:\n  dmuss import alice/prod .env")]
    Import {
        /// Whose secrets, and what to put before their names
        #[arg(value_name = "USER[/PREFIX]")]
        target: String,
        /// The file, or - for standard input
        file: PathBuf,
    },

    /// Hide a secret from its user; `undelete` brings it back (admin)
    #[command(after_help = "Example:\n  dmuss rm alice/db/password")]
    Rm(SecretArg),

    /// Bring back a secret that `rm` hid (admin)
    #[command(after_help = "Example:\n  dmuss undelete alice/db/password")]
    Undelete(SecretArg),

    /// Erase every version of a secret from the nodes, for good (admin)
    #[command(after_help = "Example:\n  dmuss destroy alice/db/password")]
    Destroy(SecretArg),

    /// Show the nodes, what is stored, and what needs repair (admin)
    #[command(after_help = "Examples:\n  dmuss status\n  dmuss status --wait 30 --json")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Exit 0 once every node is up and nothing awaits repair, or 4 after this long
        #[arg(long, value_name = "SECONDS")]
        wait: Option<u64>,
    },

    /// Check the codes on the nodes against the policy; exits 1 if exposed, 4 if unsure (admin)
    #[command(after_help = "Example:\n  dmuss audit --json")]
    Audit {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Verify every share now, and rebuild the missing and damaged ones (admin)
    #[command(after_help = "Example:\n  dmuss repair")]
    Repair {
        /// Give up on secrets that cannot be rebuilt, so that their users can read the rest
        #[arg(long)]
        drop_lost: bool,
        /// Erase the shares that nodes keep although the catalog does not know them
        #[arg(long)]
        erase_unknown: bool,
    },

    /// Choose between histories that disagree, as after a restore; the others are set aside (admin)
    #[command(after_help = "Example:\n  dmuss status\n  dmuss keep-history 1766174400000.42")]
    KeepHistory {
        /// One of the histories that `dmuss status` lists, or `current`
        id: String,
    },

    /// Rewrite the store into one jointly coded placement (admin)
    #[command(after_help = "Example:\n  dmuss compact")]
    Compact,

    /// Rewrite everything with fresh randomness (admin)
    #[command(after_help = "Example:\n  dmuss refresh")]
    Refresh,

    /// Change users, nodes, access sets, addresses or the policy, online (admin)
    #[command(
        after_help = "Examples:\n  dmuss apply topology.toml --dry-run\n  dmuss apply topology.toml\n  dmuss apply --abort"
    )]
    Apply(ApplyArgs),
}

#[derive(Args)]
pub struct SecretArg {
    /// Whose secret, and its name
    #[arg(value_name = "USER/NAME")]
    pub secret: String,
}

#[derive(Args)]
pub struct ApplyArgs {
    /// The new topology file
    #[arg(required_unless_present = "abort")]
    pub topology: Option<PathBuf>,
    /// Undo the change that is under way
    #[arg(long, conflicts_with_all = ["topology", "dry_run", "destroy_secrets", "dir", "no_issue"])]
    pub abort: bool,
    /// Only show what would be rewritten
    #[arg(long)]
    pub dry_run: bool,
    /// Allow removing users that still have secrets, which are destroyed
    #[arg(long)]
    pub destroy_secrets: bool,
    /// The folder that holds ca/, and gets the new identities [default: the identity's parent]
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// Issue no identity folders, because another CA does
    #[arg(long, conflicts_with = "dir")]
    pub no_issue: bool,
}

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
