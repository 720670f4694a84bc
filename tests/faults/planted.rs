//! Two bugs, planted from outside the product, that the checker has to catch. Each schedule that
//! exposes one is also run without it, and must then pass.

use crate::clock::{ms, simulate};
use crate::disk::Condition;
use crate::history::{Event, Key, Sight, Value};
use crate::proxy::Link;
use crate::schedule::{Episode, Schedule, Timed};
use crate::seeded::play;
use crate::workload::{Workload, sights};
use crate::world::{Kind, Shape, World};
use dmuss::Error;
use dmuss_fetch::{Nodes, Reader};
use dmuss_proto::format::records::Commit;
use dmuss_proto::{certificate::Role, identity::Identity, timing::Timing, v1::HeadRequest};
use futures_util::stream::{FuturesUnordered, StreamExt};
use rand::{SeedableRng, rngs::StdRng};
use std::collections::HashMap;

#[test]
fn acknowledging_before_fsync_is_caught() {
    let blackout = |disks| {
        simulate(async {
            let blackout = Some(Timed {
                after: ms(1500),
                lasting: ms(10),
                fault: (),
            });
            let episodes = vec![Episode {
                blackout,
                ..Episode::default()
            }];
            let schedule = Schedule {
                shape: Shape::default(),
                episodes,
            };
            let world = World::new(Kind::Tasks, schedule.shape).await;
            play(&Workload::new(&world), &schedule, disks).await
        })
    };
    blackout(Condition::Sound).unwrap();
    let verdict = blackout(Condition::SkippingSync).unwrap_err();
    let lost = [
        "no order of the writes explains",
        "failed within the tolerance",
    ];
    assert!(lost.iter().any(|sign| verdict.contains(sign)), "{verdict}");
}

#[test]
fn trusting_the_first_node_to_answer_is_caught() {
    simulate(async {
        let world = World::new(Kind::Tasks, Shape::default()).await;
        let (workload, random) = (Workload::new(&world), &mut StdRng::seed_from_u64(0));
        workload.put_all(random).await;
        // n1 misses a write, and is the nearest to its users.
        world.host("n1").back.set(Link::Cut);
        for node in ["n2", "n3", "n4"] {
            world.host(node).front.set(Link::Slow(ms(100)));
        }
        let read = async |answers| {
            let start = workload.history.now();
            let sights = list_trusting(&world, "alice", answers).await.unwrap();
            workload.history.record(start, Event::Read(start, sights));
            workload.verdict().await
        };
        read(1).await.unwrap();
        workload.put_all(random).await;
        read(3).await.unwrap();
        let verdict = read(1).await.unwrap_err();
        assert!(
            verdict.contains("no order of the writes explains"),
            "{verdict}"
        );
    });
}

/// Lists secrets that were only ever put, believing the newest commit among the first `answers`.
async fn list_trusting(
    world: &World,
    user: &'static str,
    answers: usize,
) -> Result<Vec<(Key, Sight)>, Error> {
    let identity = Identity::open(&world.identity(user), &[Role::User])?;
    let nodes = Nodes::new(identity.clone(), Timing::default());
    let addresses = identity.config.nodes.iter();
    nodes.set(addresses.map(|(name, address)| (name.as_str(), address.as_str())));
    let (links, reader) = (nodes.all(), Reader::new(&nodes));
    let heads = links.iter().map(async |link| {
        let head = link
            .channel
            .node()
            .head(HeadRequest::default())
            .await
            .unwrap();
        Commit::verify(&identity.verifier, &head.into_inner().commit.unwrap()).unwrap()
    });
    let commits: Vec<_> = heads
        .collect::<FuturesUnordered<_>>()
        .take(answers)
        .collect()
        .await;
    let commit = commits.iter().max_by_key(|commit| commit.stamp).unwrap();
    let mut entries = Vec::new();
    for listing in commit.placements_of(user) {
        let layout = std::sync::Arc::new(reader.layout(listing, &links).await?);
        entries.extend(reader.entries(&layout, layout.user(user).unwrap()).await?);
    }
    entries.sort_by_key(|entry| entry.turn);
    let mut found = HashMap::new();
    for entry in entries {
        found.insert(
            entry.name,
            (
                entry.version,
                Value {
                    size: entry.size,
                    digest: None,
                },
            ),
        );
    }
    Ok(sights(user, found))
}
