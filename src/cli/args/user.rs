//! The commands of users.

use super::LogArgs;
use clap::{Args, Subcommand, ValueEnum};
use dmuss_input::parse_duration;
use std::{ffi::OsString, path::PathBuf, time::Duration};

#[derive(Subcommand)]
pub enum UserCommand {
    /// Read a secret, or all of them into a folder (user)
    #[command(
        after_help = "Examples:\n  dmuss get db/password\n  dmuss get tls/key -o key.pem --version 2\n  \
        dmuss get --tree secrets/\n  dmuss get --tree secrets/ --watch\n  dmuss get -- -name-with-a-dash"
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
        /// Keep FOLDER current until Ctrl-C; removes only files that it wrote
        #[arg(long, requires = "tree", conflicts_with = "name")]
        watch: bool,
    },

    /// Print secrets as a .env or JSON file (user)
    #[command(
        after_help = "Examples:\n  dmuss export prod --format dotenv > .env\n  docker run --env-file <(dmuss export prod --format docker) app"
    )]
    Export {
        /// Only the names under this prefix, which is dropped
        prefix: Option<String>,
        /// Who will read it: env is for a shell, dotenv for python-dotenv and Compose, docker for --env-file
        #[arg(long, value_enum, default_value = "env", ignore_case = true)]
        format: ExportFormat,
    },

    /// Become a command, with secrets as its environment variables (user)
    #[command(
        after_help = "Examples:\n  dmuss exec prod -- ./server --port 8080\n  \
        dmuss exec prod --only DB_URL,API_KEY -- ./server\n  dmuss exec prod --watch -- ./server"
    )]
    Exec(ExecArgs),

    /// Fill a template with secrets (user)
    #[command(after_help = "Examples:\n  dmuss render app.yml.j2 -o app.yml\n  \
        dmuss render nginx.conf.j2 -o nginx.conf --watch -- nginx -s reload\n\n\
        In a template:\n  password: {{ secret(\"db/password\") | yaml }}\n  \
        {% for name, value in secrets(\"prod\") | items %}{{ name }}={{ value | shell }}{% endfor %}")]
    Render(RenderArgs),
}

/// These are an admin's too.
#[derive(Subcommand)]
pub enum ListCommand {
    /// List secrets; one name a line when piped (user or admin)
    #[command(
        after_help = "Examples:\n  dmuss ls\n  dmuss ls db --json\n  dmuss -i cluster/admin ls alice/db --deleted"
    )]
    Ls {
        /// Only the names PREFIX and PREFIX/...; for an admin, USER or USER/PREFIX
        prefix: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// For an admin: list what `rm` has hidden, in place of the rest
        #[arg(long)]
        deleted: bool,
    },

    /// List the kept versions of a secret (user or admin)
    #[command(
        after_help = "Examples:\n  dmuss history db/password\n  dmuss -i cluster/admin history alice/db/password"
    )]
    History {
        /// The secret's name; for an admin, USER/NAME
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct ExecArgs {
    /// Only the names under this prefix, which is dropped
    pub prefix: Option<String>,
    /// Set only these variables, each of which must be there; other secrets are ignored
    #[arg(long, value_name = "VARIABLE,...", value_delimiter = ',')]
    pub only: Vec<String>,
    /// Stay beside the command, and restart it when a variable changes
    #[arg(long)]
    pub watch: bool,
    /// Send this signal, such as HUP, in place of restarting; the command keeps its old variables
    #[arg(long, requires = "watch", value_parser = crate::cli::child::parse_signal)]
    pub signal: Option<rustix::process::Signal>,
    /// How long the command gets to stop before it is killed
    #[arg(long, requires = "watch", value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    pub grace: Duration,
    /// Act on a burst of changes once there has been none for this long
    #[arg(long, requires = "watch", value_name = "DURATION", default_value = "500ms", value_parser = parse_duration)]
    pub settle: Duration,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct RenderArgs {
    /// A Jinja template
    pub template: PathBuf,
    /// Replace this file, whole and only if it changes, in place of writing to standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Render again whenever a secret changes, until Ctrl-C
    #[arg(long)]
    pub watch: bool,
    /// A command to run each time that the output has changed
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct AgentArgs {
    /// Anything but loopback and a Unix socket needs TLS
    #[arg(
        long,
        env = "DMUSS_LISTEN",
        value_name = "HOST:PORT|unix:PATH",
        default_value = "127.0.0.1:8200"
    )]
    pub listen: String,
    /// The token that clients must send; a random one is written here, owner-only, if it is missing
    #[arg(long, env = "DMUSS_TOKEN_FILE", value_name = "FILE")]
    pub token_file: PathBuf,
    /// Answer from memory, also through an outage, if it was checked within this time
    #[arg(long, env = "DMUSS_MAX_STALE", value_name = "DURATION", value_parser = parse_duration)]
    pub max_stale: Option<Duration>,
    /// The path under which clients find the secrets
    #[arg(
        long,
        env = "DMUSS_MOUNT",
        value_name = "NAME",
        default_value = "secret"
    )]
    pub mount: String,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(
        long,
        env = "DMUSS_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    pub tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(
        long,
        env = "DMUSS_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    pub tls_key: Option<PathBuf>,
    /// Take these host names too, beside loopback's and the certificate's
    #[arg(
        long,
        env = "DMUSS_ALLOW_HOST",
        value_name = "NAME,...",
        value_delimiter = ','
    )]
    pub allow_host: Vec<String>,
    /// Serve Prometheus metrics at http://ADDRESS/metrics
    #[arg(long, env = "DMUSS_METRICS", value_name = "ADDRESS")]
    pub metrics: Option<String>,
    #[command(flatten)]
    pub log: LogArgs,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ExportFormat {
    Env,
    Json,
    Dotenv,
    Docker,
}
