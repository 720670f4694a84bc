//! Serves one user's secrets through Vault's KV version 2 API, read-only. `docs/agent.md` says what
//! it promises.
//!
//! This crate is internal: its interface changes with the other dmuss crates.
#![doc(hidden)]

mod answer;
mod connection;
mod endpoint;
mod host;
mod kv;
mod reply;
mod routes;
mod source;
mod tls;
mod token;

pub use endpoint::check_health;

use dmuss_daemon::{adopt, follow_certificates, metrics::Metrics};
use dmuss_input::{SecretName, limits};
use dmuss_proto::{Error, Result, lock};
use dmuss_user_client::Client;
use endpoint::{Address, Listener};
use prometheus_client::metrics::counter::Counter;
use routes::Api;
use source::Source;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub struct Options {
    /// `HOST:PORT` or `unix:PATH`.
    pub listen: String,
    /// It is created if it is missing.
    pub token_file: PathBuf,
    /// The files of a certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Further names that requests may give as `Host`.
    pub hosts: Vec<String>,
    pub mount: String,
    /// Zero has every answer checked with the nodes.
    pub max_stale: Duration,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<String>,
}

/// An agent that listens, and answers once it [runs](Self::run).
pub struct Agent {
    api: Arc<Api>,
    listener: Listener,
    metrics: Option<tokio::net::TcpListener>,
}

impl Agent {
    /// Needs a runtime, but no node.
    pub fn bind(identity: &Path, options: Options) -> Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let client = counting_bad_nodes(Client::open(identity)?, &metrics);
        let mount = SecretName::parse(options.mount.trim_matches('/'));
        let mount = mount.map_err(|error| Error::from(error).context("--mount"))?;
        let tls = options
            .tls
            .map(|(chain, key)| tls::Tls::open(chain, key))
            .transpose()?;
        let address = Address::parse(&options.listen)?;
        if tls.is_none() && !address.is_local() {
            return Err(Error::bad_input(format!(
                "other hosts could reach {}, and secrets would cross the network in the clear; listen on \
                 127.0.0.1 or on unix:PATH, or give --tls-cert and --tls-key",
                options.listen
            )));
        }
        let listener = address.bind()?;
        let scraped = options
            .metrics
            .map(|address| adopt(dmuss_daemon::bind(address.trim())?));
        let api = Api {
            token: token::Token::open(options.token_file)?,
            hosts: host::Hosts::new(&address, &options.hosts),
            source: Source::new(client, options.max_stale, &metrics),
            mount: mount.into_string(),
            tls,
            metrics,
        };
        Ok(Self {
            api: api.into(),
            listener,
            metrics: scraped.transpose()?,
        })
    }

    /// As a client would write it.
    pub fn url(&self) -> String {
        self.listener.url(self.api.tls.is_some())
    }

    /// Reads the token and the certificates again. Changed files are noticed without this too.
    pub fn reload(&self) {
        self.api.source.client.identity().reload();
        self.api.token.reload();
        self.api.tls.iter().for_each(tls::Tls::reload);
    }

    /// Serves until `stop`, and then gives the requests under way some seconds.
    pub async fn run(&self, stop: impl Future<Output = ()>) {
        let api = &self.api;
        let scraping = async {
            if let Some(listener) = &self.metrics {
                api.metrics.clone().serve_on(listener).await;
            }
        };
        let following = async {
            loop {
                tokio::time::sleep(limits::AGENT_FILE_TIME).await;
                api.token.follow();
            }
        };
        let upkeep = async {
            let identity = api.source.client.identity().clone();
            let certificates = follow_certificates(identity, api.metrics.clone());
            tokio::join!(scraping, following, certificates, api.source.keep_warm())
        };
        tokio::select! {
            () = connection::serve(&self.listener, api, stop) => {}
            _ = upkeep => {}
        }
    }
}

/// Every request may meet the same bad node, so few of them are logged.
fn counting_bad_nodes(client: Client, metrics: &Metrics) -> Client {
    let help = "Times that a check or a read had to do without a node";
    let count = metrics.add("agent_bad_nodes", help, &Counter::<u64>::default());
    let logged_at = Mutex::new(None::<Instant>);
    client.on_bad_node(move |bad| {
        count.inc();
        let mut at = lock(&logged_at);
        if at.is_none_or(|at| at.elapsed() > limits::COMPLAINT_TIME) {
            *at = Some(Instant::now());
            tracing::warn!("read without node {}: {}", bad.node, bad.problem);
        }
    })
}
