//! Prometheus metrics. Labels hold methods, outcomes and node names, never a secret's name.

use crate::listener::accept;
use bytes::Bytes;
use dmuss_input::limits::{HANDSHAKE_TIME, MAX_METRICS_CONNECTIONS};
use dmuss_proto::lock;
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use std::sync::{Arc, Mutex, atomic::AtomicU64};
use std::{convert::Infallible, time::Duration};
use tokio::{net::TcpListener, task::JoinSet};
use tonic::Code;

pub type Level = Gauge<f64, AtomicU64>;
pub type Levels = Family<[(&'static str, String); 1], Level>;
type ByMethod<M> = Family<[(&'static str, &'static str); 1], M, fn() -> M>;

/// How a call ended, as metrics and the audit log say it.
pub(crate) fn outcome(code: Code) -> &'static str {
    match code {
        Code::Ok => "ok",
        Code::PermissionDenied | Code::Unauthenticated => "denied",
        Code::NotFound => "not_found",
        Code::Aborted => "conflict",
        Code::InvalidArgument | Code::OutOfRange | Code::Unimplemented => "bad_request",
        Code::Cancelled => "cancelled",
        Code::Unavailable => "unavailable",
        _ => "failed",
    }
}

pub struct Metrics {
    registry: Mutex<Registry>,
    requests: Family<[(&'static str, &'static str); 2], Counter>,
    latency: ByMethod<Histogram>,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub failed_handshakes: Counter,
    pub certificate_expiry: Level,
    pub certificate_warning: Level,
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = Self {
            registry: Mutex::new(Registry::with_prefix("dmuss")),
            requests: Family::default(),
            latency: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(1e-4, 4.0, 10))
            }),
            received_bytes: Counter::default(),
            sent_bytes: Counter::default(),
            failed_handshakes: Counter::default(),
            certificate_expiry: Level::default(),
            certificate_warning: Level::default(),
        };
        metrics.add(
            "requests",
            "Calls, by method and outcome",
            &metrics.requests,
        );
        metrics.add(
            "request_duration_seconds",
            "Time to finish a call",
            &metrics.latency,
        );
        metrics.add(
            "received_bytes",
            "Bytes of requests",
            &metrics.received_bytes,
        );
        metrics.add("sent_bytes", "Bytes of responses", &metrics.sent_bytes);
        metrics.add(
            "failed_handshakes",
            "Connections that TLS refused",
            &metrics.failed_handshakes,
        );
        let help = "When this daemon's certificate expires";
        metrics.add(
            "certificate_expiry_timestamp_seconds",
            help,
            &metrics.certificate_expiry,
        );
        metrics.add(
            "certificate_warning_timestamp_seconds",
            "When this daemon's certificate should have been renewed",
            &metrics.certificate_warning,
        );
        metrics
    }
}

impl Metrics {
    pub fn add<M: prometheus_client::registry::Metric + Clone>(
        &self,
        name: &str,
        help: &str,
        metric: &M,
    ) -> M {
        lock(&self.registry).register(name, help, metric.clone());
        metric.clone()
    }

    pub fn level(&self, name: &str, help: &str) -> Level {
        self.add(name, help, &Level::default())
    }

    /// Starts a method's series at zero. Prometheus sees no increase in a series' first sample, so
    /// an alert would miss the burst that created it.
    pub fn expect(&self, method: &'static str) {
        for code in Code::Ok as i32..=Code::Unauthenticated as i32 {
            let labels = [("method", method), ("outcome", outcome(code.into()))];
            drop(self.requests.get_or_create(&labels));
        }
        drop(self.latency.get_or_create(&[("method", method)]));
    }

    pub fn record(&self, method: &'static str, outcome: &'static str, took: Duration) {
        self.requests
            .get_or_create(&[("method", method), ("outcome", outcome)])
            .inc();
        self.latency
            .get_or_create(&[("method", method)])
            .observe(took.as_secs_f64());
    }

    fn page(&self, path: &str) -> http::Response<Full<Bytes>> {
        let mut text = String::new();
        let found = path == "/metrics"
            && prometheus_client::encoding::text::encode(&mut text, &lock(&self.registry)).is_ok();
        let mut response = http::Response::new(Full::from(text));
        let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
        response
            .headers_mut()
            .insert("content-type", http::HeaderValue::from_static(kind));
        if !found {
            *response.status_mut() = http::StatusCode::NOT_FOUND;
        }
        response
    }

    /// Serves `/metrics` over plain HTTP until dropped.
    pub async fn serve_on(self: Arc<Self>, listener: &TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let tcp = accept(listener).await;
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_METRICS_CONNECTIONS {
                continue;
            }
            let metrics = self.clone();
            let service = hyper::service::service_fn(move |request: http::Request<_>| {
                std::future::ready(Ok::<_, Infallible>(metrics.page(request.uri().path())))
            });
            let mut http = hyper::server::conn::http1::Builder::new();
            let connection = http
                .keep_alive(false)
                .serve_connection(TokioIo::new(tcp), service);
            connections.spawn(tokio::time::timeout(HANDSHAKE_TIME, connection));
        }
    }
}
