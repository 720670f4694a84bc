//! One round trip for some windows: ask few nodes, verify, and ask the rest if those fail or lag.

use crate::window::{Route, Window};
use crate::{Link, Reader};
use bytes::Bytes;
use dmuss_proto::format::share::CHUNK_BYTES;
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::Piece;
use dmuss_proto::{Error, Result, blocking};
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use tokio::time::{Instant, timeout_at};

/// A window this small is asked of all its nodes at once. That costs little, saves a hedge, and
/// names a bad node that the read could have done without.
const EAGER_BYTES: u64 = 8 * CHUNK_BYTES;
/// Work on fewer bytes than this is quicker than a hop to another thread.
const INLINE_BYTES: usize = 128 * 1024;

/// A node's verified chunks for each window that it was asked about.
type Reply = Result<Vec<Result<Bytes>>>;

#[derive(Default)]
struct Gathered {
    asked: BTreeSet<usize>,
    pieces: BTreeMap<usize, Bytes>,
    route: Option<Route>,
}

/// One node's call, and the windows that it is about, each with the node's position in its layout.
struct Ask {
    link: Arc<Link>,
    windows: Vec<(usize, usize)>,
}

struct Round<'a> {
    reader: &'a Reader,
    windows: Arc<Vec<Window>>,
    gathered: Vec<Gathered>,
    asks: Vec<Option<Arc<Ask>>>,
    calls: FuturesUnordered<BoxFuture<'a, (usize, Reply)>>,
}

/// The windows must fit one call to each node. Cancelling is safe.
pub(crate) async fn run(reader: &Reader, windows: Vec<Window>) -> Result<Vec<Plain>> {
    let (nodes, started) = (&reader.nodes, Instant::now());
    let eager = windows
        .iter()
        .all(|window| window.node_bytes() <= EAGER_BYTES);
    let mut round = Round {
        reader,
        gathered: windows.iter().map(|_| Gathered::default()).collect(),
        windows: Arc::new(windows),
        asks: Vec::new(),
        calls: FuturesUnordered::new(),
    };
    round.ask(|window| first_choice(reader, window, eager));

    let deadline = started + nodes.timing.call;
    // A node lags when it is well behind another. While none has answered, the read is just large.
    let alone = round.asks.len() == 1;
    let mut hedge_at = Some(
        started
            + if alone {
                nodes.timing.hedge
            } else {
                nodes.timing.call / 4
            },
    );
    while !round.is_solved() {
        let flawless = match timeout_at(
            hedge_at.unwrap_or(deadline).min(deadline),
            round.calls.next(),
        )
        .await
        {
            Ok(Some(reply)) => {
                let lagging = Instant::now() + nodes.timing.hedge + started.elapsed();
                hedge_at = hedge_at.map(|at| at.min(lagging));
                round.receive(reply)
            }
            _ if hedge_at.is_some() => false,
            _ => {
                round.blame_pending(round.asks.len(), "did not answer in time");
                return Err(round.failure());
            }
        };
        if !flawless && hedge_at.take().is_some() {
            round.ask(|window| window.nodes().collect());
        }
    }
    if eager {
        let grace = Instant::now() + nodes.timing.hedge;
        while round
            .asks
            .iter()
            .flatten()
            .any(|ask| !ask.link.is_suspect())
        {
            let Ok(Some(reply)) = timeout_at(grace, round.calls.next()).await else {
                break;
            };
            round.receive(reply);
        }
        round.blame_pending(round.asks.len(), "is slow to answer");
    } else {
        // A node that was asked late, and lost the race, did nothing wrong.
        let overtaken = round.asks.iter().rposition(Option::is_none).unwrap_or(0);
        round.blame_pending(overtaken, "is slow to answer");
    }

    let Round {
        windows, gathered, ..
    } = round;
    let bytes: usize = gathered
        .iter()
        .flat_map(|window| window.pieces.values())
        .map(Bytes::len)
        .sum();
    let solve = move || {
        let solved = windows.iter().zip(&gathered);
        solved
            .filter_map(|(window, got)| Some(window.solve(got.route.as_ref()?, &got.pieces)))
            .collect()
    };
    Ok(if bytes < INLINE_BYTES {
        solve()
    } else {
        blocking(solve).await
    })
}

fn first_choice(reader: &Reader, window: &Window, eager: bool) -> BTreeSet<usize> {
    let trusted = |node: usize| {
        reader
            .nodes
            .link(&window.layout.nodes[node])
            .is_some_and(|link| !link.is_suspect())
    };
    let own = window.own_nodes();
    let ask_own = eager && !window.is_rebuild();
    if ask_own && own.iter().all(|&node| trusted(node)) {
        return own;
    }
    match window.route(trusted) {
        Some(Route::Solve(solver)) => {
            let also = own.into_iter().filter(|&node| ask_own && trusted(node));
            window
                .nodes_of(solver.inputs())
                .into_iter()
                .chain(also)
                .collect()
        }
        _ => window.nodes().collect(),
    }
}

impl Round<'_> {
    fn is_solved(&self) -> bool {
        self.gathered.iter().all(|window| window.route.is_some())
    }

    /// Calls the nodes that `choose` gives for each unsolved window, unless they were asked before.
    fn ask(&mut self, choose: impl Fn(&Window) -> BTreeSet<usize>) {
        let mut by_node = BTreeMap::<&str, Vec<_>>::new();
        for (index, (window, gathered)) in self.windows.iter().zip(&mut self.gathered).enumerate() {
            if gathered.route.is_none() {
                for node in choose(window)
                    .into_iter()
                    .filter(|&node| gathered.asked.insert(node))
                {
                    by_node
                        .entry(&window.layout.nodes[node])
                        .or_default()
                        .push((index, node));
                }
            }
        }
        for (name, windows) in by_node {
            if let Some(link) = self.reader.nodes.link(name) {
                let (number, ask) = (self.asks.len(), Arc::new(Ask { link, windows }));
                self.asks.push(Some(ask.clone()));
                let reply = call(self.reader, self.windows.clone(), ask);
                self.calls
                    .push(reply.map(move |reply| (number, reply)).boxed());
            }
        }
    }

    /// False if any of the reply was bad.
    fn receive(&mut self, (number, reply): (usize, Reply)) -> bool {
        let Some(ask) = self.asks[number].take() else {
            return true;
        };
        let mut flawless = true;
        for (&(index, node), piece) in ask
            .windows
            .iter()
            .zip(reply.unwrap_or_else(|error| vec![Err(error)]))
        {
            let gathered = &mut self.gathered[index];
            match piece {
                Ok(_) if gathered.route.is_some() => {}
                Ok(data) => {
                    gathered.pieces.insert(node, data);
                    gathered.route =
                        self.windows[index].route(|node| gathered.pieces.contains_key(&node));
                }
                Err(error) => {
                    self.reader.blame(&ask.link, &error);
                    flawless = false;
                }
            }
        }
        flawless
    }

    fn blame_pending(&self, before: usize, problem: &str) {
        for ask in self.asks[..before].iter().flatten() {
            self.reader.blame(&ask.link, &Error::no_master(problem));
        }
    }

    fn failure(&self) -> Error {
        let asked: BTreeSet<_> = self
            .gathered
            .iter()
            .flat_map(|window| &window.asked)
            .collect();
        let reachable = self.reader.nodes.all().len();
        self.reader.failure(asked.len().min(reachable))
    }
}

/// Asks only for chunks that the reader has not kept, and for each once.
async fn call(reader: &Reader, windows: Arc<Vec<Window>>, ask: Arc<Ask>) -> Reply {
    let place = |&(index, node): &(usize, usize)| {
        (windows[index].layout.digest, windows[index].chunks(node))
    };
    let (mut found, mut lacking) = (HashMap::new(), Vec::new());
    for wanted in &ask.windows {
        found.entry(place(wanted)).or_insert_with_key(|chunks| {
            reader.kept(&ask.link, chunks).ok_or_else(|| {
                lacking.push(*wanted);
                lacking.len() - 1
            })
        });
    }
    let mut fetched = Vec::new();
    if !lacking.is_empty() {
        let rest = Ask {
            link: ask.link.clone(),
            windows: lacking.clone(),
        };
        fetched = fetch(reader, windows.clone(), rest).await?;
    }
    for (wanted, data) in lacking.iter().zip(&fetched) {
        if let (Ok(data), true) = (data, windows[wanted.0].is_index()) {
            reader.keep(&ask.link, place(wanted), data);
        }
    }
    let piece = |wanted| {
        found[&place(wanted)]
            .clone()
            .or_else(|at| fetched[at].clone())
    };
    Ok(ask.windows.iter().map(piece).collect())
}

async fn fetch(reader: &Reader, windows: Arc<Vec<Window>>, ask: Ask) -> Reply {
    let ranges = (ask.windows.iter()).map(|&(index, node)| windows[index].request(node));
    let pieces = reader.pieces(&ask.link, ranges.collect()).await?;
    let bytes: usize = pieces.iter().map(|piece| piece.data.len()).sum();
    let identity = reader.nodes.identity.clone();
    let verify = move || {
        let verify = |(&(index, node), piece): (&(usize, usize), Piece)| {
            let window: &Window = &windows[index];
            ask.link.verify(&identity.verifier, window, node, piece)
        };
        ask.windows.iter().zip(pieces).map(verify).collect()
    };
    Ok(if bytes < INLINE_BYTES {
        verify()
    } else {
        blocking(verify).await
    })
}
