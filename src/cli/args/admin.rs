//! The commands of admins and writers.

use clap::{Args, Subcommand, ValueEnum};
use std::{ffi::OsString, path::PathBuf};

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Store a secret, or a whole tree of them (admin)
    #[command(
        after_help = "Examples:\n  dmuss put alice/db/password          # asks, without echo\n  \
        dmuss put alice,bob/db/password --generate\n  dmuss put alice/tls/key key.pem --cas 3\n  \
        dmuss put bob/backups/app.sql -- pg_dump app\n  dmuss put --tree secrets/ --if-changed"
    )]
    Put(PutArgs),

    /// Store each key of a .env, JSON or YAML file as a secret, in one commit (admin)
    #[command(
        after_help = "Examples:\n  dmuss import alice/prod .env\n  dmuss import alice/prod secrets.yaml --sync --dry-run\n  \
        kubectl get secret app -o json | dmuss import alice/prod -"
    )]
    Import(ImportArgs),

    /// Store an earlier version of a secret as its newest (admin)
    #[command(
        after_help = "Example:\n  dmuss history alice/db/password\n  dmuss rollback alice/db/password 3"
    )]
    Rollback {
        /// Whose secret, and its name
        #[arg(value_name = "USER/NAME")]
        secret: String,
        /// One of those that `dmuss history` lists
        version: u64,
    },

    /// Copy a secret, or all under a prefix, also to another user (admin)
    #[command(
        after_help = "Examples:\n  dmuss cp alice/prod alice/staging\n  dmuss cp alice/db/password bob      # keeps its name"
    )]
    Cp(CopyArgs),

    /// Copy a secret, or all under a prefix, and hide the original (admin)
    #[command(after_help = "Example:\n  dmuss mv alice/db bob/database")]
    Mv(CopyArgs),

    /// Hide a secret from its user; `undelete` brings it back (admin)
    #[command(after_help = "Examples:\n  dmuss rm alice/db/password\n  dmuss rm -r alice/staging")]
    Rm(SecretArgs),

    /// Bring back a secret that `rm` hid (admin)
    #[command(
        after_help = "Examples:\n  dmuss undelete alice/db/password\n  dmuss undelete -r alice/staging"
    )]
    Undelete(SecretArgs),

    /// Erase every version of a secret from the nodes, for good (admin)
    #[command(
        after_help = "Examples:\n  dmuss destroy alice/db/password\n  dmuss destroy -r alice/staging --yes"
    )]
    Destroy(SecretArgs),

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

    /// Code the whole store jointly, so that it takes the least room (admin)
    #[command(after_help = "Example:\n  dmuss compact")]
    Compact,

    /// Rewrite everything with fresh randomness (admin)
    #[command(after_help = "Example:\n  dmuss refresh")]
    Refresh,

    /// Replace the master's signing key, online, and rewrite everything under the new one (admin)
    #[command(
        after_help = "Upgrade every daemon and reader first.\n\nExample:\n  dmuss rotate-key"
    )]
    RotateKey,

    /// Change users, nodes, access sets, addresses or the policy, online (admin)
    #[command(
        after_help = "Examples:\n  dmuss apply topology.toml --dry-run\n  dmuss apply topology.toml\n  dmuss apply --abort"
    )]
    Apply(ApplyArgs),
}

#[derive(Args)]
pub struct PutArgs {
    /// Whose secret, and its name; several users go between commas
    #[arg(value_name = "USER/NAME", required_unless_present_any = ["tree", "generate", "command"])]
    pub secret: Option<String>,
    /// Where the value is; without it, standard input. Bytes are stored exactly
    pub file: Option<PathBuf>,
    /// Store only if this is the current version; 0 if the secret must be new
    #[arg(long, value_name = "VERSION")]
    pub cas: Option<u64>,
    /// Store every FOLDER/USER/NAME, coded jointly, in one commit
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["secret", "file", "cas", "generate", "command"])]
    pub tree: Option<PathBuf>,
    /// Store so many random letters and digits, 32 unless given, and show them to no one
    #[arg(long, value_name = "LENGTH", num_args = 0..=1, conflicts_with_all = ["file", "command"])]
    pub generate: Option<Option<String>>,
    #[command(flatten)]
    pub compare: CompareArgs,
    /// Store this command's output, and only if it succeeds
    #[arg(last = true, conflicts_with = "file")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct ImportArgs {
    /// Whose secrets, and what to put before their names
    #[arg(value_name = "USER[/PREFIX]")]
    pub target: String,
    /// The file, or - for standard input
    pub file: PathBuf,
    /// Read the file as plainly this, and take no envelope of kubectl, vault or aws off it
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<ImportFormat>,
    /// In a .env file, replace ${NAME} by the value of an earlier key
    #[arg(long)]
    pub expand: bool,
    /// As --if-changed, and also remove the secrets under the prefix that the file lacks
    #[arg(long)]
    pub sync: bool,
    #[command(flatten)]
    pub compare: CompareArgs,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ImportFormat {
    #[value(alias = "dotenv")]
    Env,
    Json,
    #[value(alias = "yml")]
    Yaml,
}

#[derive(Args, Clone, Copy)]
pub struct CompareArgs {
    /// Make no new version of a value that is unchanged; not for writers
    #[arg(long)]
    pub if_changed: bool,
    /// Only name what would be added, changed and removed; not for writers
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct CopyArgs {
    /// USER/NAME or USER/PREFIX
    pub from: String,
    /// What takes the place of FROM in each name; with only a USER, the names stay
    pub to: String,
    /// Habit may add it. A prefix is taken whole anyway.
    #[arg(short, long, hide = true)]
    recursive: bool,
}

#[derive(Args)]
pub struct SecretArgs {
    /// Whose secret, and its name
    #[arg(value_name = "USER/NAME")]
    pub secret: String,
    /// Take NAME as a prefix, and all under it in one commit; asks first on a terminal
    #[arg(short, long)]
    pub recursive: bool,
    /// Do not ask; `destroy -r` needs this in a script
    #[arg(short, long)]
    pub yes: bool,
}

#[derive(Args)]
pub struct ApplyArgs {
    /// The new topology file
    #[arg(required_unless_present = "abort")]
    pub topology: Option<PathBuf>,
    /// Undo the change that is under way
    #[arg(long, conflicts_with_all = ["topology", "dry_run", "destroy_secrets", "dir", "no_issue"])]
    pub abort: bool,
    /// Only show the difference, and how much would be rewritten
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask before a guarantee is weakened
    #[arg(short, long)]
    pub yes: bool,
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
