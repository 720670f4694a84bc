//! The gRPC server that both daemons run: TLS, limits, authorization, audit and metrics.

mod call;
mod connection;
mod daemon;

pub use call::Call;
pub use daemon::{Daemon, Tasks, bind};

use crate::audit::AuditLog;
use crate::certificate::Principal;
use crate::identity::Identity;
use crate::metrics::Metrics;
use crate::{Error, Result};
use std::{sync::Arc, time::Duration};
use tokio::net::{TcpListener, TcpStream};
use tonic::service::Routes;
use tonic_health::server::HealthReporter;

/// A method of a daemon's own service.
pub struct Method {
    pub name: &'static str,
    pub audit: Audit,
}

/// Which of a method's calls reach the audit log. Refusals always do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audit {
    /// It is polled, and shows no secret.
    Never,
    Read,
    Change,
}

/// The name that a [`Gate`] is asked about for the health and reflection services.
pub const INTROSPECT: &str = "Introspect";

/// Decides who may call what. It is asked before every call.
pub trait Gate: Send + Sync + 'static {
    const SERVICE: &'static str;
    const METHODS: &'static [Method];

    fn admit(&self, caller: &Principal, method: &str) -> Result<(), tonic::Status>;
}

pub struct Server<G> {
    pub identity: Arc<Identity>,
    pub gate: Arc<G>,
    pub routes: Routes,
    pub metrics: Arc<Metrics>,
    pub audit: AuditLog,
}

impl<G: Gate> Server<G> {
    /// Serves until `tasks` are stopped. The reporter sets the health of single services.
    pub fn spawn(
        mut self,
        tasks: &Tasks,
        listener: std::net::TcpListener,
        metrics: Option<std::net::TcpListener>,
    ) -> Result<HealthReporter> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(crate::v1::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(G::SERVICE)
                .with_service_name("grpc.health.v1.Health")
        };
        let (reporter, health) = tonic_health::server::health_reporter();
        self.routes = std::mem::take(&mut self.routes)
            .add_service(health)
            .add_service(reflection().build_v1().map_err(Error::format)?)
            .add_service(reflection().build_v1alpha().map_err(Error::format)?)
            .prepare();
        if let Some(listener) = metrics {
            tasks.spawn(self.metrics.clone().serve(adopt(listener)?));
            let (identity, metrics) = (self.identity.clone(), self.metrics.clone());
            tasks.spawn(async move {
                loop {
                    metrics
                        .certificate_expiry
                        .set(identity.credentials().certificate.expires_at as f64);
                    tokio::time::sleep(Duration::from_secs(5)).await;
                }
            });
        }
        tasks.spawn(connection::accept_all(
            self,
            adopt(listener)?,
            tasks.clone(),
        ));
        Ok(reporter)
    }
}

fn adopt(listener: std::net::TcpListener) -> Result<TcpListener> {
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener)?)
}

/// The next connection. Errors, such as running out of descriptors, pass with time.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((tcp, _)) => return tcp,
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}
