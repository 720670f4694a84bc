//! `master`, `node` and `health`: one daemon in the foreground.

use super::args::{AuditDestination, DaemonArgs, LogArgs, LogFormat};
use dmuss_daemon::{Daemon, bind};
use dmuss_input::limits;
use dmuss_proto::certificate::Role;
use dmuss_proto::{Error, Result, channel::Channel, config::Config, identity::Identity};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::Path;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::{format::Writer, time::FormatTime};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

pub fn master(args: DaemonArgs, catalog: Option<String>) -> Result<()> {
    serve(&args, Role::Master, async |listener, metrics| {
        let mut options = dmuss_master::Options::default();
        (options.metrics, options.catalog) = (metrics, catalog);
        options.audit_to_stdout = args.audit_log == AuditDestination::Stdout;
        dmuss_master::start(&args.folder, listener, options).await
    })
}

pub fn node(args: DaemonArgs) -> Result<()> {
    serve(&args, Role::Node, async |listener, metrics| {
        let mut options = dmuss_storage_node::Options::default();
        options.metrics = metrics;
        options.audit_to_stdout = args.audit_log == AuditDestination::Stdout;
        dmuss_storage_node::start(&args.folder, listener, options).await
    })
}

fn listen_address(flag: Option<String>, config: &Config) -> Result<String> {
    let address = flag
        .or(config.listen.clone())
        .map(|address| address.trim().into());
    address.ok_or_else(|| {
        Error::bad_input("config.toml has no `listen` address; add one, or give --listen")
    })
}

fn serve(
    args: &DaemonArgs,
    role: Role,
    start: impl AsyncFnOnce(TcpListener, Option<TcpListener>) -> Result<Daemon>,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()?;
    // First of all, as SIGHUP ends a process that does not listen for it.
    let mut hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let identity = Identity::open(&args.folder, &[role])?;
    start_logging(args.log, identity.principal.to_string());
    for warning in dmuss_proto::folder::exposed_keys(&args.folder) {
        tracing::warn!("{warning}");
    }
    // A second daemon on this folder should hear of that, rather than of a busy port.
    drop(dmuss_proto::folder::DataFolder::open(
        &args.folder,
        role.as_str(),
    )?);
    let listener = bind(&listen_address(args.listen.clone(), &identity.config)?)?;
    let metrics = args
        .metrics
        .as_ref()
        .or(identity.config.metrics.as_ref())
        .map(|address| bind(address.trim()))
        .transpose()?;
    let result = runtime.block_on(async {
        let interrupted = interrupted()?;
        let daemon = start(listener, metrics).await?;
        tracing::info!("listening on {}", daemon.address());
        let orphaned = async {
            dmuss_proto::blocking(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()))
                .await
        };
        let reloading = async {
            while hangups.recv().await.is_some() {
                daemon.reload();
            }
        };
        tokio::select! {
            () = interrupted => {}
            () = reloading => {}
            _ = orphaned, if args.until_stdin_ends => {}
        }
        tracing::info!("draining");
        daemon.shutdown().await;
        Ok(())
    });
    runtime.shutdown_background();
    result
}

/// Completes on Ctrl-C or SIGTERM, counted from this call.
pub fn interrupted() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub async fn idle() -> Result<()> {
    interrupted()?.await;
    Ok(())
}

/// Starts each line with the time and the daemon, as `up` mixes the lines of many.
struct Prefix(String);

impl FormatTime for Prefix {
    fn format_time(&self, line: &mut Writer<'_>) -> std::fmt::Result {
        write!(line, "{:.3} {}", jiff::Timestamp::now(), self.0)
    }
}

pub fn start_logging(args: LogArgs, name: String) {
    // Only our own events: the debug output of a library could hold a message's bytes.
    let ours = Targets::new().with_target("dmuss", args.log_level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false);
    let logs = tracing_subscriber::registry();
    match args.log_format {
        LogFormat::Json => logs
            .with(ours)
            .with(lines.json().flatten_event(true))
            .init(),
        LogFormat::Text => logs
            .with(ours.with_target("dmuss::call", LevelFilter::OFF))
            .with(lines.with_timer(Prefix(name)))
            .init(),
    }
}

pub async fn health(folder: &Path, listen: Option<String>) -> Result<()> {
    if let Some(address) = &listen
        && Config::read(folder)?.principal()?.role == Role::User
    {
        return dmuss_agent::check_health(address).await;
    }
    let identity = Identity::open(folder, &[Role::Master, Role::Node])?;
    let mut address = listen_address(listen, &identity.config)?;
    if let Ok(mut any) = address.parse::<SocketAddr>()
        && any.ip().is_unspecified()
    {
        any.set_ip(if any.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
        address = any.to_string();
    }
    let own = &identity.principal;
    Ok(Channel::new(
        &identity,
        own.role,
        &own.name,
        &address,
        limits::HEALTH_TIME,
    )
    .check_health()
    .await?)
}
