//! Dispatch, and the turning of errors into exit codes.

mod admin;
mod agent;
mod apply;
mod args;
mod audit_log;
mod cert;
mod child;
mod compose;
mod daemon;
mod demo;
mod environment;
mod follow;
mod list;
mod output;
mod plan;
mod prompt;
mod put;
mod recover;
mod render;
mod status;
mod suggest;
mod supervise;
mod template;
mod tree;
mod up;
mod user;
mod verbs;

use args::{CatalogCommand, Cli, Command, UserCommand};
use clap::CommandFactory;
use dmuss_proto::{Error, ErrorKind, Result};
use output::{emit, say};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

pub fn main() -> ExitCode {
    let cli = args::parse();
    let limits = Limits::tighten();
    run(cli, &limits).unwrap_or_else(|error| {
        say!("error: {error}");
        exit_code(error.kind())
    })
}

fn exit_code(kind: ErrorKind) -> ExitCode {
    ExitCode::from(match kind {
        ErrorKind::BadInput => 2,
        ErrorKind::NotFound => 3,
        ErrorKind::TooFewNodes | ErrorKind::NoMaster => 4,
        ErrorKind::Denied => 5,
        ErrorKind::Conflict => 6,
        _ => 1,
    })
}

fn run(Cli { identity, command }: Cli, limits: &Limits) -> Result<ExitCode> {
    let identity = || {
        let hint = "say who you are with -i DIR or DMUSS_IDENTITY, such as cluster/admin or cluster/users/alice";
        let folder = identity
            .clone()
            .inspect(|folder| warn_of_exposed_keys(folder));
        folder
            .ok_or_else(|| Error::bad_input(hint))
            .and_then(suggest::check_folder)
    };
    match command {
        Command::Plan(args) => return plan::plan(&args),
        Command::Admin(command) => return on_one_thread(admin::run(&identity()?, command, limits)),
        Command::User(command @ UserCommand::Get { .. }) => {
            return on_several_threads(user::run(&identity()?, command, limits));
        }
        Command::User(command) => return on_one_thread(user::run(&identity()?, command, limits)),
        Command::AuditLog(command) => return audit_log::run(command),
        Command::Recover(args) => return recover::run(args),
        Command::List(command) => on_one_thread(list::run(&identity()?, command)),
        Command::Design(args) => plan::design(&args),
        Command::Init { topology, dir } => init(&topology, &dir),
        Command::Demo { folder } => on_one_thread(demo::run(folder.as_deref())),
        Command::Up { dir, log } => on_one_thread(up::run(&dir, log)),
        Command::Compose { topology, init } => compose::run(&topology, init.as_deref()),
        Command::Idle => on_one_thread(daemon::idle()),
        Command::Master { daemon, catalog } => daemon::master(daemon, catalog),
        Command::Agent(args) => agent::run(&identity()?, args),
        Command::Node(daemon) => daemon::node(daemon),
        Command::Health { folder, listen } => on_one_thread(daemon::health(&folder, listen)),
        Command::Cert(command) => on_one_thread(cert::run(command, identity)),
        Command::Catalog(CatalogCommand::Move { folder, url }) => {
            let rows = on_one_thread(dmuss_master::move_catalog(&folder, &url))?;
            say!(
                "copied {rows} rows; {} now names the PostgreSQL catalog",
                folder.join("config.toml").display()
            );
            Ok(())
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dmuss", &mut script);
            emit(script)
        }
        Command::Man { dir } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
            .map_err(Error::file("write", &dir)),
    }
    .map(|()| ExitCode::SUCCESS)
}

fn warn_of_exposed_keys(folder: &Path) {
    for warning in dmuss_proto::folder::exposed_keys(folder) {
        say!("warning: {warning}");
    }
}

/// A client starts sooner without worker threads. Hashing and decoding still use the other cores.
fn on_one_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run_on(tokio::runtime::Builder::new_current_thread(), work)
}

/// One thread cannot decipher the connections of a large download as fast as the rest is done.
fn on_several_threads<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(std::thread::available_parallelism().map_or(2, |cores| cores.get().min(4)));
    run_on(builder, work)
}

fn run_on<T>(
    mut builder: tokio::runtime::Builder,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(work);
    // A thread may still be blocked on standard input.
    runtime.shutdown_background();
    result
}

/// The text of a topology file that is fit for a cluster. Its errors name the file.
fn read_topology(path: &Path) -> Result<String> {
    let topology = dmuss_input::Topology::read(path)?;
    topology
        .check_addresses()
        .map_err(|error| Error::from(error).context(path.display()))?;
    topology
        .warnings()
        .iter()
        .for_each(|warning| say!("warning: {warning}"));
    Ok(topology.to_toml())
}

fn init(topology: &Path, dir: &Path) -> Result<()> {
    dmuss::admin::provision::init(&read_topology(topology)?, dir)?;
    let dir = dir.display();
    say!("wrote the identity folders in {dir}; keep {dir}/ca and {dir}/master safe");
    say!("next: dmuss up {dir}");
    Ok(())
}

/// The cluster folder that holds an identity folder: the nearest one above with a `ca` in it.
fn cluster_folder(identity: &Path) -> PathBuf {
    let identity = identity.canonicalize().unwrap_or_else(|_| identity.into());
    let found = identity
        .ancestors()
        .take(3)
        .find(|folder| folder.join("ca").is_dir());
    found.or(identity.parent()).unwrap_or(&identity).into()
}

/// The resource limits that this process started with.
#[derive(Clone, Copy)]
pub struct Limits([(Resource, Rlimit); 2]);

impl Limits {
    /// Allows no core dump, as it would hold plaintext, and as many connections as the system does.
    fn tighten() -> Self {
        let [core, files] =
            [Resource::Core, Resource::Nofile].map(|resource| (resource, getrlimit(resource)));
        setrlimit(
            core.0,
            Rlimit {
                current: Some(0),
                ..core.1
            },
        )
        .ok();
        setrlimit(
            files.0,
            Rlimit {
                current: files.1.maximum,
                ..files.1
            },
        )
        .ok();
        // A core pattern that pipes to a program ignores the limit.
        #[cfg(target_os = "linux")]
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable).ok();
        Self([core, files])
    }

    /// For a command that this process becomes or starts.
    fn restore(&self) {
        self.0
            .iter()
            .for_each(|&(resource, limit)| _ = setrlimit(resource, limit));
    }
}
