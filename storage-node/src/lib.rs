//! The dmuss storage node: a durable, access-checked store of shares that knows no coding.
//!
//! ```no_run
//! # async fn run() -> Result<(), dmuss_storage_node::Error> {
//! let listener = std::net::TcpListener::bind("127.0.0.1:7401")?;
//! let node = dmuss_storage_node::start("cluster/nodes/n1", listener, Default::default()).await?;
//! node.shutdown().await;
//! # Ok(())
//! # }
//! ```

mod bases;
mod bells;
#[doc(hidden)]
pub mod disk;
mod excerpts;
mod fence;
mod gate;
mod layouts;
mod lengths;
mod owner;
mod pieces;
mod records;
mod scrub;
mod service;
mod staging;
mod store;
mod succession;
#[doc(hidden)]
pub mod writeback;

pub use dmuss_daemon::Daemon;
pub use dmuss_proto::{Error, ErrorKind};

use dmuss_daemon::{AuditLog, metrics::Metrics};
use dmuss_daemon::{Server, Tasks};
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use dmuss_proto::node_data::share;
use dmuss_proto::v1::node_server::NodeServer;
use dmuss_proto::{certificate::Role, identity::Identity, timing::Timing};
use std::{net::TcpListener, path::Path, sync::Arc};

/// What a node can be given beyond its identity folder.
#[derive(Default)]
#[non_exhaustive]
pub struct Options {
    /// Serves Prometheus metrics here.
    pub metrics: Option<TcpListener>,
    /// Writes the audit log to standard output, in place of files in the identity folder.
    pub audit_to_stdout: bool,
    #[doc(hidden)]
    pub timing: Timing,
    #[doc(hidden)]
    pub disk: Option<Arc<dyn disk::Disk>>,
}

/// Starts the node whose identity is in `folder`. It keeps its shares in `data/` there.
///
/// # Errors
///
/// [`ErrorKind::BadInput`] or [`ErrorKind::Denied`] if the folder is not a node's or holds another's data,
///
/// [`ErrorKind::Io`] if another daemon uses it, and [`ErrorKind::Format`] if a later release
/// wrote its data.
pub async fn start(
    folder: impl AsRef<Path>,
    listener: TcpListener,
    options: Options,
) -> Result<Daemon, Error> {
    let identity = Identity::open(folder.as_ref(), &[Role::Node])?;
    let tasks = Tasks::default();
    let daemon = Daemon::new(tasks.clone(), listener.local_addr()?);
    let metrics = Arc::new(Metrics::default());
    let disk = options.disk.unwrap_or_else(|| Arc::new(disk::Real));
    let opening = (identity.clone(), metrics.clone());
    let store = Arc::new(
        tasks
            .blocking(move || store::Store::open(opening.0, disk, &opening.1))
            .await?,
    );

    tasks.spawn(scrub::run(store.clone(), tasks.clone(), options.timing));
    let service = service::Service {
        store: store.clone(),
        tasks: tasks.clone(),
        timing: options.timing,
    };
    let routes = tonic::service::Routes::new(
        NodeServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES),
    );
    let audit = match options.audit_to_stdout {
        true => AuditLog::stdout(),
        false => AuditLog::open(&identity.folder)?,
    };
    let reporter = Server {
        identity,
        gate: store,
        routes,
        metrics,
        audit,
    }
    .spawn(&tasks, listener, options.metrics)?;
    reporter.set_serving::<NodeServer<service::Service>>().await;
    Ok(daemon)
}
