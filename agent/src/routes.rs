//! The routes, and what a request must show before it reaches them.

use crate::reply::{Refusal, enveloped, json};
use crate::{host::Hosts, source::Source, tls::Tls, token::Token};
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::get};
use bytes::Bytes;
use dmuss_daemon::metrics::Metrics;
use dmuss_input::{limits::AGENT_REPLY_TIME, request::Question};
use dmuss_proto::ErrorKind;
use http::{HeaderMap, Method, StatusCode, Uri, header};
use serde_json::json;
use std::{sync::Arc, time::Instant};

const MOUNTS: &str = "/v1/sys/internal/ui/mounts/";
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub struct Api {
    pub source: Source,
    pub token: Token,
    pub hosts: Hosts,
    pub tls: Option<Tls>,
    pub mount: String,
    pub metrics: Arc<Metrics>,
}

type Shared = State<Arc<Api>>;

/// Marks the reply to a request that has shown the token.
#[derive(Clone)]
pub struct Admitted;

pub fn router(api: Arc<Api>) -> Router {
    ["Read", "Health"]
        .into_iter()
        .for_each(|method| api.metrics.expect(method));
    Router::new()
        .route("/v1/sys/health", get(health))
        .route("/v1/sys/seal-status", get(seal_status))
        .route("/v1/sys/leader", get(leader))
        .route("/v1/auth/token/lookup-self", get(lookup_self))
        .route(&format!("{MOUNTS}{{*path}}"), get(mounts))
        .fallback(secrets)
        .method_not_allowed_fallback(async || Refusal::denied())
        .layer(from_fn_with_state(api.clone(), guard))
        .with_state(api)
}

async fn guard(State(api): Shared, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let is_open = matches!(
        request.uri().path(),
        "/v1/sys/health" | "/v1/sys/seal-status" | "/v1/sys/leader"
    );
    let has_token = token_of(request.headers()).is_some_and(|token| api.token.admits(token));
    let mut response = match api.check(request.headers(), is_open || has_token) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if has_token {
        response.extensions_mut().insert(Admitted);
    }
    let outcome = match response.status() {
        StatusCode::OK => "ok",
        StatusCode::FORBIDDEN => "denied",
        StatusCode::NOT_FOUND => "not_found",
        StatusCode::SERVICE_UNAVAILABLE => "unavailable",
        _ => "bad_request",
    };
    api.metrics.record(
        if is_open { "Health" } else { "Read" },
        outcome,
        started.elapsed(),
    );
    response
}

impl Api {
    fn check(&self, headers: &HeaderMap, may_ask: bool) -> Result<(), Refusal> {
        let is_certified = |host: &str| self.tls.as_ref().is_some_and(|tls| tls.is_for(host));
        let host = headers
            .get(header::HOST)
            .map_or(&[][..], |host| host.as_bytes());
        if !self.hosts.allow(host, is_certified) {
            let remedy = "that Host is not a name of this agent; use localhost, or start it with --allow-host NAME";
            return Err(Refusal::new(StatusCode::FORBIDDEN, remedy));
        } else if !may_ask {
            return Err(Refusal::denied());
        }
        // Ignoring either would give a client something other than what it asked for.
        for (name, what) in [
            ("x-vault-namespace", "namespaces"),
            ("x-vault-wrap-ttl", "response wrapping"),
        ] {
            if headers.get(name).is_some_and(|value| !value.is_empty()) {
                return Err(Refusal::bad(format!(
                    "this agent has no {what}; do not send {name}"
                )));
            }
        }
        Ok(())
    }

    fn no_such_route(&self, status: StatusCode) -> Refusal {
        let mount = &self.mount;
        let routes = format!(
            "this agent has only a KV version 2 mount; read /v1/{mount}/data/PATH, or change its --mount"
        );
        Refusal::new(status, routes)
    }
}

fn token_of(headers: &HeaderMap) -> Option<&[u8]> {
    let bearer = || {
        let (scheme, token) = headers
            .get(header::AUTHORIZATION)?
            .as_bytes()
            .split_at_checked(7)?;
        scheme
            .eq_ignore_ascii_case(b"bearer ")
            .then(|| token.trim_ascii())
    };
    headers
        .get("x-vault-token")
        .map(|token| token.as_bytes())
        .or_else(bearer)
}

async fn secrets(State(api): Shared, method: Method, uri: Uri) -> Result<Response, Refusal> {
    let is_list = method == "LIST";
    if !is_list && method != Method::GET && method != Method::HEAD {
        return Err(Refusal::denied());
    }
    let question = Question::parse(
        &api.mount,
        uri.path(),
        uri.query().unwrap_or_default(),
        is_list,
    );
    let question = question.map_err(|error| Refusal::bad(error.to_string()))?;
    let question = question.ok_or_else(|| api.no_such_route(StatusCode::NOT_FOUND))?;
    let answer = tokio::time::timeout(AGENT_REPLY_TIME, api.source.answer(&question)).await;
    let late = |_| {
        Refusal::unavailable(
            "no answer in time, as the nodes are slow or the agent is overloaded; try again",
        )
    };
    Ok(json(StatusCode::OK, answer.map_err(late)??))
}

fn success(data: serde_json::Value) -> Response {
    json(StatusCode::OK, Bytes::from_owner(enveloped(data, &[])))
}

/// On a 404, Vault's own client would go on as if the mount were of version 1.
async fn mounts(State(api): Shared, uri: Uri) -> Result<Response, Refusal> {
    let (mount, path) = (
        format!("{}/", api.mount),
        format!("{}/", &uri.path()[MOUNTS.len()..]),
    );
    if !percent_encoding::percent_decode_str(&path)
        .decode_utf8_lossy()
        .starts_with(&mount)
    {
        return Err(api.no_such_route(StatusCode::BAD_REQUEST));
    }
    Ok(success(
        json!({"path": mount, "type": "kv", "options": {"version": "2"}}),
    ))
}

async fn lookup_self(State(api): Shared, headers: HeaderMap) -> Response {
    if (api.source.probe().await).is_err_and(|error| error.kind() == ErrorKind::Denied) {
        return Refusal::denied().into_response();
    }
    success(json!({
        "id": String::from_utf8_lossy(token_of(&headers).unwrap_or_default()),
        "display_name": api.source.client.user(),
        "type": "service",
        "path": "auth/token/create",
        "policies": ["read"],
        "accessor": "",
        "entity_id": "",
        "creation_time": 0,
        "creation_ttl": 0,
        "explicit_max_ttl": 0,
        "ttl": 0,
        "expire_time": null,
        "renewable": false,
        "num_uses": 0,
        "orphan": true,
    }))
}

fn bare(status: StatusCode, body: serde_json::Value) -> Response {
    json(status, body.to_string().into())
}

/// An agent that cannot read is what Vault calls sealed.
async fn health(State(api): Shared) -> Response {
    let sealed = api.source.probe().await.is_err();
    let status = if sealed {
        StatusCode::SERVICE_UNAVAILABLE
    } else {
        StatusCode::OK
    };
    let body = json!({
        "initialized": true,
        "sealed": sealed,
        "standby": false,
        "performance_standby": false,
        "replication_performance_mode": "disabled",
        "replication_dr_mode": "disabled",
        "server_time_utc": dmuss_proto::timing::now().as_secs(),
        "version": VERSION,
        "cluster_name": "dmuss",
        "cluster_id": "",
    });
    bare(status, body)
}

async fn seal_status(State(api): Shared) -> Response {
    let sealed = api.source.probe().await.is_err();
    let body = json!({"type": "dmuss", "initialized": true, "sealed": sealed, "t": 0, "n": 0, "progress": 0, "version": VERSION});
    bare(StatusCode::OK, body)
}

async fn leader() -> Response {
    bare(
        StatusCode::OK,
        json!({"ha_enabled": false, "is_self": false, "leader_address": ""}),
    )
}
