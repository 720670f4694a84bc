//! The commands of admins and writers.

use clap::{Args, Subcommand};
use std::path::PathBuf;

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
