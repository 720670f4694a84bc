//! What a seed stands for: a few episodes, each of faults and a job amid reads and writes.

use crate::clock::ms;
use crate::files::Damage;
use crate::proxy::Link;
use crate::workload::pick;
use crate::world::Shape;
use dmuss_input::ShareHash;
use dmuss_scheme::Privacy;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::time::Duration;

const EPISODES: usize = 2;

#[derive(Debug)]
pub struct Schedule {
    pub shape: Shape,
    pub episodes: Vec<Episode>,
}

/// It starts from a healthy cluster, so one bad node is within the tolerance.
#[derive(Debug, Default)]
pub struct Episode {
    /// Of the clients' calls, and the details of the faults.
    pub seed: u64,
    pub node: Option<Timed<(&'static str, NodeFault)>>,
    pub master: Option<Timed<MasterFault>>,
    /// Every host loses power, each disk a few operations before the end.
    pub blackout: Option<Timed<()>>,
    pub job: Option<(Duration, Job)>,
}

#[derive(Clone, Copy, Debug)]
pub struct Timed<T> {
    pub after: Duration,
    pub lasting: Duration,
    pub fault: T,
}

#[derive(Clone, Copy, Debug)]
pub enum NodeFault {
    Crash,
    PowerLoss,
    Wipe,
    /// From a copy of its disk made before an earlier episode.
    Restore,
    /// Of some of its files, while it runs.
    Rot(Damage),
    FailingSync(&'static str),
    /// The links from its users and from the master.
    Network(Link, Link),
}

#[derive(Clone, Copy, Debug)]
pub enum MasterFault {
    Crash,
    LostCatalog,
    OldCatalog,
    /// The link from its admins.
    Network(Link),
    /// The link from its admins, for a moment, again and again.
    Flapping(Link),
    /// Its links to all nodes.
    Isolated(Link),
}

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Compact,
    Refresh,
    Apply(Shape),
}

impl Schedule {
    pub fn of(seed: u64) -> Self {
        let random = &mut StdRng::seed_from_u64(seed);
        let first = Shape {
            privacy: Privacy::ALL[seed as usize % 3],
            hash: ShareHash::ALL[seed as usize % 2],
            replaced: false,
            traded: random.random(),
        };
        let mut shape = first;
        let episodes = (0..EPISODES).map(|_| episode(random, &mut shape)).collect();
        Self {
            shape: first,
            episodes,
        }
    }
}

fn episode(random: &mut StdRng, shape: &mut Shape) -> Episode {
    let (nodes, began) = (shape.nodes(), random.random_range(0..300));
    let mut episode = Episode {
        seed: random.random(),
        ..Episode::default()
    };
    let job = match random.random_range(0..10) {
        0 | 1 => Some(Job::Compact),
        2 | 3 => Some(Job::Refresh),
        4 | 5 => Some(Job::Apply(Shape {
            replaced: !shape.replaced,
            ..*shape
        })),
        6 | 7 => Some(Job::Apply(Shape {
            traded: !shape.traded,
            ..*shape
        })),
        8 => Some(Job::Apply(Shape {
            privacy: Vec::from_iter(
                Privacy::ALL
                    .into_iter()
                    .filter(|&kind| kind != shape.privacy),
            )[began as usize % 2],
            hash: ShareHash::ALL[began as usize / 2 % 2],
            ..*shape
        })),
        _ => None,
    };
    if let Some(Job::Apply(target)) = job {
        *shape = target;
    }
    episode.job = job.map(|job| (ms(began), job));

    // Most faults strike while the job runs.
    fn timed<T>(random: &mut StdRng, began: u64, fault: T) -> Option<Timed<T>> {
        let longest = pick(random, &[30, 300, 600, 1500]);
        Some(Timed {
            after: ms((began + random.random_range(0..200)).saturating_sub(50)),
            lasting: ms(random.random_range(1..longest)),
            fault,
        })
    }
    let node = (
        pick(random, &[nodes, shape.nodes()].concat()),
        node_fault(random),
    );
    let (master, cut) = (master_fault(random), pick(random, &[Link::Cut, Link::Hung]));
    match random.random_range(0..12) {
        0 | 1 => episode.blackout = timed(random, began, ()),
        2 => episode.master = timed(random, began, MasterFault::Isolated(cut)),
        3 | 4 => episode.master = timed(random, began, master),
        5..8 => episode.node = timed(random, began, node),
        _ => {
            (episode.node, episode.master) =
                (timed(random, began, node), timed(random, began, master))
        }
    }
    episode
}

fn node_fault(random: &mut StdRng) -> NodeFault {
    let slow = Link::Slow(ms(random.random_range(2..300)));
    let link = pick(
        random,
        &[
            slow,
            Link::Hung,
            Link::Cut,
            Link::LosingReplies,
            Link::Straying,
        ],
    );
    let flip = Damage::Flip(random.random());
    let faults = [
        NodeFault::Crash,
        NodeFault::PowerLoss,
        NodeFault::Wipe,
        NodeFault::Restore,
        NodeFault::Rot(pick(
            random,
            &[flip, flip, flip, Damage::Halve, Damage::Zero],
        )),
        NodeFault::FailingSync(pick(random, &["", "staging", "commit", "shares"])),
        NodeFault::Network(link, link),
        NodeFault::Network(Link::Sound, link),
        NodeFault::Network(Link::Sound, Link::Cut),
        NodeFault::Network(link, Link::Sound),
    ];
    pick(random, &faults)
}

fn master_fault(random: &mut StdRng) -> MasterFault {
    let link = pick(random, &[Link::Slow(ms(20)), Link::Hung, Link::Cut]);
    let faults = [
        MasterFault::Crash,
        MasterFault::Crash,
        MasterFault::LostCatalog,
        MasterFault::OldCatalog,
        MasterFault::Network(link),
        MasterFault::Flapping(Link::LosingReplies),
        MasterFault::Flapping(Link::LosingReplies),
        MasterFault::Flapping(Link::Straying),
    ];
    pick(random, &faults)
}
