//! The gRPC server that both daemons run: TLS, limits, authorization, audit and metrics.

use crate::call::{self, Context};
use crate::{
    audit::AuditLog, audit::Recorder, connection, gate::Gate, metrics::Metrics, tasks::Tasks,
};
use crate::{last_use::LastUse, listener::adopt};
use dmuss_input::limits;
use dmuss_proto::{Error, Result, identity::Identity};
use std::sync::{Arc, Weak};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};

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
        self,
        tasks: &Tasks,
        listener: std::net::TcpListener,
        metrics: Option<std::net::TcpListener>,
    ) -> Result<HealthReporter> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(dmuss_proto::v1::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(G::SERVICE)
                .with_service_name("grpc.health.v1.Health")
        };
        let (reporter, health) = tonic_health::server::health_reporter();
        let routes = self
            .routes
            .add_service(health)
            .add_service(reflection().build_v1().map_err(Error::format)?)
            .add_service(reflection().build_v1alpha().map_err(Error::format)?)
            .prepare();
        if let Some(listener) = metrics {
            call::method_names::<G>().for_each(|method| self.metrics.expect(method));
            let (metrics, listener) = (self.metrics.clone(), adopt(listener)?);
            tasks.spawn(async move { metrics.serve_on(&listener).await });
        }
        let last_use = Arc::new(LastUse::open(&self.identity.folder)?);
        // As a connection would, this keeps a draining daemon until it is done.
        tasks.spawn(
            tasks
                .connections
                .track_future(last_use.clone().save_regularly(tasks.clone())),
        );
        tasks.spawn(follow_certificates(
            self.identity.clone(),
            self.metrics.clone(),
        ));
        let audit = Arc::new(self.audit.start(&self.identity));
        tasks.spawn(sign_regularly(Arc::downgrade(&audit)));
        tasks.spawn(reload_on_request(
            tasks.clone(),
            self.identity.clone(),
            Arc::downgrade(&audit),
        ));
        let farewell = CancellationToken::new();
        tasks.spawn(say_farewell::<G>(
            tasks.clone(),
            reporter.clone(),
            farewell.clone(),
        ));
        let context = Context {
            farewell,
            last_use,
            identity: self.identity,
            gate: self.gate,
            routes,
            metrics: self.metrics,
            audit,
        };
        tasks.spawn(connection::accept_all(
            context,
            adopt(listener)?,
            tasks.clone(),
        ));
        Ok(reporter)
    }
}

/// Tells those who watch the daemon's health that it is draining, and then lets their calls end.
async fn say_farewell<G: Gate>(tasks: Tasks, reporter: HealthReporter, said: CancellationToken) {
    tasks.draining.cancelled().await;
    for service in ["", G::SERVICE] {
        reporter
            .set_service_status(service, ServingStatus::NotServing)
            .await;
    }
    said.cancel();
}

/// Keeps the metrics of the certificate current, which also has a renewed one taken up.
pub async fn follow_certificates(identity: Arc<Identity>, metrics: Arc<Metrics>) {
    loop {
        let lifetime = identity.credentials().certificate.lifetime;
        metrics.certificate_expiry.set(lifetime.expires_at as f64);
        metrics.certificate_warning.set(lifetime.warn_at as f64);
        tokio::time::sleep(limits::EXPIRY_METRIC_TIME).await;
    }
}

async fn sign_regularly(audit: Weak<Recorder>) {
    loop {
        tokio::time::sleep(limits::AUDIT_CHECKPOINT_TIME).await;
        audit.upgrade().inspect(|audit| audit.sign());
    }
}

async fn reload_on_request(tasks: Tasks, identity: Arc<Identity>, audit: Weak<Recorder>) {
    loop {
        tasks.reload.notified().await;
        let serial = hex::encode(&identity.reload().certificate.id().serial);
        audit.upgrade().inspect(|audit| audit.reopen());
        tracing::info!("reloaded; the certificate in use has the serial {serial}");
    }
}
