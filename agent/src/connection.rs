//! Accepting a bounded number of connections, and serving each for a bounded time.

use crate::endpoint::{Listener, Stream};
use crate::routes::{self, Admitted, Api};
use axum::Router;
use dmuss_input::limits;
use dmuss_proto::lock;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

/// The connections that have not shown the token, oldest first. When there is no room, the first
/// gives way, so that a stranger cannot shut the applications out by holding connections.
type Strangers = Arc<Mutex<BTreeMap<u64, AbortHandle>>>;

struct Connection {
    number: u64,
    strangers: Strangers,
    is_admitted: AtomicBool,
}

impl Connection {
    fn leave_strangers(&self) {
        if !self.is_admitted.swap(true, Ordering::Relaxed) {
            lock(&self.strangers).remove(&self.number);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.leave_strangers();
    }
}

pub async fn serve(listener: &Listener, api: &Arc<Api>, stop: impl Future<Output = ()>) {
    let (router, draining) = (routes::router(api.clone()), CancellationToken::new());
    let (mut open, strangers, mut stop) = (JoinSet::new(), Strangers::default(), pin!(stop));
    for number in 0.. {
        let stream = tokio::select! {
            stream = listener.accept() => stream,
            () = &mut stop => break,
        };
        while open.try_join_next().is_some() {}
        if open.len() >= limits::MAX_AGENT_CONNECTIONS {
            let Some((_, oldest)) = lock(&strangers).pop_first() else {
                continue;
            };
            oldest.abort();
            open.join_next().await;
        }
        let connection = Connection {
            number,
            strangers: strangers.clone(),
            is_admitted: false.into(),
        };
        // Locked first, so that the task cannot leave the strangers before it is among them.
        let mut strangers = lock(&strangers);
        let task = open.spawn(converse(
            stream,
            connection,
            api.clone(),
            router.clone(),
            draining.clone(),
        ));
        strangers.insert(number, task);
    }
    draining.cancel();
    timeout(limits::DRAIN_TIME, async {
        while open.join_next().await.is_some() {}
    })
    .await
    .ok();
}

async fn converse(
    mut stream: Box<dyn Stream>,
    connection: Connection,
    api: Arc<Api>,
    router: Router,
    draining: CancellationToken,
) {
    if let Some(tls) = &api.tls {
        match timeout(limits::HANDSHAKE_TIME, tls.acceptor().accept(stream)).await {
            Ok(Ok(secured)) => stream = Box::new(secured),
            _ => {
                api.metrics.failed_handshakes.inc();
                return;
            }
        }
    }
    let connection = Arc::new(connection);
    let service = hyper::service::service_fn(move |request| {
        let (reply, connection) = (router.clone().call(request), connection.clone());
        async move {
            reply.await.inspect(|reply| {
                if reply.extensions().get::<Admitted>().is_some() {
                    connection.leave_strangers();
                }
            })
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(None)
        .max_buf_size(limits::MAX_AGENT_REQUEST_BYTES);
    let mut serving = pin!(http.serve_connection(TokioIo::new(stream), service));
    // The same end for all bounds what a client can hold by not reading, or by not asking.
    tokio::select! {
        biased;
        _ = &mut serving => return,
        () = sleep(limits::IDLE_TIME) => {}
        () = draining.cancelled() => {}
    }
    serving.as_mut().graceful_shutdown();
    timeout(limits::STALL_TIME, serving).await.ok();
}
