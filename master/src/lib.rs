//! The dmuss master: it places secrets, commits them, and keeps the nodes in repair.
//!
//! ```no_run
//! # async fn run() -> Result<(), dmuss_master::Error> {
//! let listener = std::net::TcpListener::bind("127.0.0.1:7400")?;
//! let master = dmuss_master::start("cluster/master", listener, Default::default()).await?;
//! master.shutdown().await;
//! # Ok(())
//! # }
//! ```

mod claims;
mod epoch;
mod fleet;
mod gate;
mod gauges;
mod holds;
mod jobs;
mod ledger;
mod master;
mod model;
mod place;
mod service;
mod status;
mod takeover;
mod term;
mod write;

pub use dmuss_daemon::Daemon;
pub use dmuss_proto::{Error, ErrorKind};

use dmuss_daemon::{AuditLog, Server, Tasks, metrics::Metrics};
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::admin_server::AdminServer;
use dmuss_proto::{certificate::Role, folder::DataFolder, identity::Identity, timing::Timing};
use ledger::catalog::{self, Catalog, Location, OpenError};
use std::{net::TcpListener, path::Path, sync::Arc};

/// What a master can be given beyond its identity folder.
#[derive(Default)]
#[non_exhaustive]
pub struct Options {
    /// Serves Prometheus metrics here.
    pub metrics: Option<TcpListener>,
    /// A PostgreSQL URL for the catalog, in place of the one in `config.toml` or of SQLite.
    pub catalog: Option<String>,
    /// Writes the audit log to standard output, in place of files in the identity folder.
    pub audit_to_stdout: bool,
    #[doc(hidden)]
    pub timing: Timing,
}

/// Starts the master whose identity is in `folder`. It serves once it holds the catalog and has
/// heard from enough nodes; until then it tells its callers what it is waiting for.
///
/// # Errors
///
/// [`ErrorKind::BadInput`] or [`ErrorKind::Denied`] if the folder is not a master's,
/// [`ErrorKind::Io`] if another daemon uses it, and [`ErrorKind::Format`] if a later release
/// wrote its data.
pub async fn start(
    folder: impl AsRef<Path>,
    listener: TcpListener,
    options: Options,
) -> Result<Daemon, Error> {
    let identity = Identity::open(folder.as_ref(), &[Role::Master])?;
    Signer::read(&identity.principal.cluster, &identity.folder)?
        .check_current(&identity.verifier)?;
    ledger::last_known::read(&identity.folder, &identity.verifier)?;
    let tasks = Tasks::default();
    let data = Arc::new(tasks.track(DataFolder::open(&identity.folder, "master")?));
    let daemon = Daemon::new(tasks.clone(), listener.local_addr()?);
    let location = match options
        .catalog
        .as_ref()
        .or(identity.config.catalog.as_ref())
    {
        Some(url) => Location::postgres(url, &identity.folder)?,
        None => Location::Sqlite(data.clone()),
    };
    // Anything else that is wrong with the catalog may pass, and is retried.
    if let Err(OpenError::Newer(error)) = Catalog::open(&location, &tasks).await {
        return Err(error);
    }

    let metrics = Arc::new(Metrics::default());
    let master = Arc::new(master::Master::new(
        identity.clone(),
        options.timing,
        location,
        data,
    ));
    if options.metrics.is_some() {
        tasks.spawn(gauges::publish(master.clone(), metrics.clone()));
    }
    let service = AdminServer::new(service::Service::new(master.clone()))
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    let audit = match options.audit_to_stdout {
        true => AuditLog::stdout(),
        false => AuditLog::open(&identity.folder)?,
    };
    let server = Server {
        identity,
        gate: master.clone(),
        routes: tonic::service::Routes::new(service),
        metrics,
        audit,
    };
    let reporter = server.spawn(&tasks, listener, options.metrics)?;
    tasks.spawn(master.run(tasks.clone(), reporter));
    Ok(daemon)
}

/// Copies a stopped master's SQLite catalog into an empty PostgreSQL database, and points its
/// `config.toml` there. The SQLite file stays as it is. Returns the number of rows.
///
/// # Errors
///
/// [`ErrorKind::Io`] if the master is running or a database fails, and [`ErrorKind::BadInput`] if
/// the URL is malformed or the database already holds another catalog.
pub async fn move_catalog(folder: impl AsRef<Path>, url: &str) -> Result<usize, Error> {
    let identity = Identity::open(folder.as_ref(), &[Role::Master])?;
    if identity.config.catalog.is_some() {
        return Err(Error::bad_input(
            "this master's config.toml already names a PostgreSQL catalog",
        ));
    }
    let data = Arc::new(DataFolder::open(&identity.folder, "master")?);
    let tasks = Tasks::default();
    let copied = catalog::copy(
        &Location::Sqlite(data),
        &Location::postgres(url, &identity.folder)?,
        &tasks,
    )
    .await;
    tasks.stop();
    let rows = copied?;
    dmuss_proto::config::Config {
        catalog: Some(url.into()),
        ..identity.config.clone()
    }
    .write(&identity.folder)?;
    Ok(rows)
}
