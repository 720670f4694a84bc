//! Many windows in one call to each node, decoded as their pieces arrive.
//!
//! This is only a short cut for nodes that are quick and sound. It gives up at the first trouble and
//! blames nobody: [rounds](crate::round) take over, meet the same trouble, and deal with it.

use crate::window::{Route, Window};
use crate::{Link, Reader};
use bytes::Bytes;
use dmuss_proto::{secrecy::Plain, v1::ReadRequest};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

/// The verified pieces of one node, each with the time when it came.
struct Lane {
    node: usize,
    pieces: UnboundedReceiver<(Instant, Bytes)>,
    _task: AbortOnDropHandle<Option<()>>,
}

/// Hands over the results of the first windows, and says whether those were all. The windows must be
/// [alike](Window::is_like), and fit one call. No node may keep it waiting for longer than `patience`.
/// Cancelling is safe.
pub(crate) async fn run(
    reader: &Reader,
    windows: &Arc<[Window]>,
    patience: Duration,
    mut deliver: impl FnMut(&Window, Plain),
) -> Option<()> {
    let link = |node: usize| {
        let link = reader.nodes.link(&windows[0].layout.nodes[node]);
        link.filter(|link| !link.is_suspect())
    };
    let route = windows[0].route(|node| link(node).is_some())?;
    let Route::Solve(solver) = &route else {
        return None;
    };
    let open = |node| {
        let (sender, pieces) = unbounded_channel();
        let filling = fill(reader.clone(), link(node)?, windows.clone(), node, sender);
        let _task = AbortOnDropHandle::new(tokio::spawn(filling));
        Some(Lane {
            node,
            pieces,
            _task,
        })
    };
    let nodes = windows[0].nodes_of(solver.inputs());
    let mut lanes: Vec<_> = nodes.into_iter().map(open).collect::<Option<_>>()?;
    for window in windows.iter() {
        let pieces = next_of_each(&mut lanes, patience).await?;
        deliver(window, window.solve(&route, &pieces));
        // To hand the work to another thread would cost more than it does, but others need their turn.
        tokio::task::yield_now().await;
    }
    Some(())
}

/// Counts the wait from the piece that came first, so that a node which keeps falling behind is noticed.
async fn next_of_each(lanes: &mut [Lane], patience: Duration) -> Option<BTreeMap<usize, Bytes>> {
    let (mut waiting, mut pieces) = (FuturesUnordered::new(), BTreeMap::new());
    for lane in lanes {
        waiting.push(async { Some((lane.node, lane.pieces.recv().await?)) });
    }
    let mut deadline = Instant::now() + patience;
    while let Some(next) = timeout_at(deadline, waiting.next()).await.ok()? {
        let (node, (came, data)) = next?;
        deadline = deadline.min(came + patience);
        pieces.insert(node, data);
    }
    Some(pieces)
}

/// It never waits for its consumer, as unread bytes would hold up the connection's other calls.
async fn fill(
    reader: Reader,
    link: Arc<Link>,
    windows: Arc<[Window]>,
    node: usize,
    pieces: UnboundedSender<(Instant, Bytes)>,
) -> Option<()> {
    let ranges = windows.iter().map(|window| window.request(node)).collect();
    let request = ReadRequest { ranges, head: None };
    let mut messages = link.channel.read_stream(request).await.ok()?;
    for (done, window) in (1..).zip(windows.iter()) {
        let piece = messages.message().await.ok()??;
        let data = link
            .verify(&reader.nodes.identity.verifier, window, node, piece)
            .ok()?;
        // A call that is dropped before its end counts as cancelled.
        if done == windows.len() {
            messages.message().await.ok();
        }
        pieces.send((Instant::now(), data)).ok()?;
    }
    Some(())
}
