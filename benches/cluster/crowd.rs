//! Many users: what one of them pays for the others.

use crate::daemons::Daemons;
use crate::measure::{Verdict, duration, in_turn, median, print_row, quantile, size, time};
use crate::scale::print_growth;
use crate::{Bench, MIB, Result, data, process, relay};
use dmuss::admin::Batch;
use dmuss_input::limits::{MAX_CONNECTIONS, MAX_IDENTITY_CONNECTIONS};
use dmuss_proto::{certificate::Role, channel::Channel, config::Config, identity::Identity, v1};
use futures_util::stream::{self, StreamExt};
use rand::{SeedableRng, rngs::StdRng, seq::index::sample};
use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::{fs, time::Duration};
use tokio::task::JoinSet;

const FEW: usize = 20;

fn user(number: usize) -> String {
    if number == 0 {
        "alice".into()
    } else {
        format!("user{number:05}")
    }
}

/// Each user has 8 of 24 nodes, and no two have 7 in common.
fn topology(count: usize) -> String {
    let (rng, mut text) = (
        &mut StdRng::seed_from_u64(1),
        String::from("cluster = 'crowd'\n[nodes]\n"),
    );
    text.extend((0..24).map(|node| format!("n{node} = ''\n")));
    text += "[users]\n";
    let mut taken = HashSet::new();
    let random = std::iter::repeat_with(|| sample(rng, 24, 8).into_vec());
    // Sets with one sum differ in two nodes, and there are 30,000 of each.
    let sets = random.filter(|set| {
        set.iter().sum::<usize>() % 24 == 0
            && taken.insert(set.iter().map(|node| 1_u32 << node).sum::<u32>())
    });
    for (number, set) in sets.take(count).enumerate() {
        text += &format!(
            "{} = {:?}\n",
            user(number),
            Vec::from_iter(set.iter().map(|node| format!("n{node}")))
        );
    }
    text
}

/// What one size of cluster has come to, before it is compared with the next.
struct Costs {
    tree: f64,
    start: f64,
    secrets: usize,
}

/// A cluster in which each user has one small secret, and the time that `put --tree` took.
fn stocked(bench: &Bench, count: usize) -> Result<(Daemons, f64)> {
    let (daemons, tree) = (Daemons::start(bench, &topology(count))?, bench.scratch()?);
    for user in (0..count).map(user) {
        fs::create_dir(tree.path().join(&user))?;
        fs::write(
            tree.path().join(user).join("key"),
            &data::value_of("key")[..32],
        )?;
    }
    let seconds =
        time(|| process::run(daemons.as_admin().args(["put", "--tree"]).arg(tree.path())))?;
    Ok((daemons, seconds))
}

fn get(daemons: &Daemons) -> Result {
    data::expect_same(
        &process::run(daemons.as_user("alice").args(["get", "key"]))?,
        &data::value_of("key")[..32],
    )
}

fn put(daemons: &Daemons, name: &str) -> Result {
    process::run(
        daemons
            .as_admin()
            .args(["put", &format!("alice/{name}"), "--generate"]),
    )
    .map(drop)
}

/// The bytes that pass between an identity and the nodes while `work` runs. Only a new process goes that way.
fn counted(
    bench: &Bench,
    daemons: &mut Daemons,
    identity: &str,
    work: impl FnOnce(&mut Daemons) -> Result<f64>,
) -> Result<f64> {
    let (folder, mut relays) = (daemons.path(identity), JoinSet::new());
    let mut config = Config::read(&folder)?;
    for (name, address) in &daemons.topology.nodes {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        config
            .routes
            .insert(name.clone(), listener.local_addr()?.to_string());
        relays.spawn_on(
            relay::serve(listener, address.parse()?, Duration::ZERO),
            bench.runtime.handle(),
        );
    }
    config.write(&folder)?;
    let bytes = work(daemons);
    config.routes.clear();
    config.write(&folder)?;
    bytes
}

fn carried(work: impl FnOnce() -> Result) -> Result<f64> {
    let before = relay::CARRIED.load(Ordering::Relaxed);
    work().map(|()| (relay::CARRIED.load(Ordering::Relaxed) - before) as f64)
}

/// The seconds from the start of a master to the end of its first put.
fn restart(daemons: &mut Daemons) -> Result<f64> {
    time(|| {
        daemons.start_master()?;
        process::run(daemons.as_admin().args(["status", "--wait", "120"]))?;
        put(daemons, "first")
    })
}

/// The bytes of a cold `get`, and those between the master and the nodes during a `put`. That is the lower
/// quartile, as a probe or a merge falls into many.
fn traffic(bench: &Bench, daemons: &mut Daemons) -> Result<[f64; 2]> {
    let read = counted(bench, daemons, "users/alice", |daemons| {
        carried(|| get(daemons))
    })?;
    let written = counted(bench, daemons, "master", |daemons| {
        restart(daemons)?;
        let puts = (0..21).map(|round| carried(|| put(daemons, &format!("counted{round}"))));
        Ok(quantile(&mut puts.collect::<Result<Vec<_>>>()?, 0.25))
    })?;
    restart(daemons).map(|_| [read, written])
}

/// Each is timed while the other's daemons are stopped.
fn compare(
    work: &str,
    rounds: usize,
    most: f64,
    [many, few]: [&Daemons; 2],
    act: impl Fn(&Daemons, usize) -> Result<f64>,
) -> Result {
    let side = |own, other: &'_ Daemons, round: &mut usize| {
        other.paused(|| {
            let burst = (0..5).map(|_| {
                *round += 1;
                act(own, *round)
            });
            Ok(median(burst.collect::<Result<_>>()?))
        })
    };
    let mut counts = (0, 0);
    let [large, small] = in_turn(
        rounds,
        [&mut || side(many, few, &mut counts.0), &mut || {
            side(few, many, &mut counts.1)
        }],
    )?;
    print_growth(work, large, small, most);
    Ok(())
}

fn measure(bench: &Bench, count: usize, share_bytes: u64) -> Result<Costs> {
    let mut few = stocked(bench, FEW)?.0;
    let few_bytes = traffic(bench, &mut few)?;
    let (mut many, tree) = few.paused(|| stocked(bench, count))?;
    let work = format!("`put --tree` of one small secret for each of {count} users");
    print_row(
        &work,
        &duration(tree),
        "",
        Verdict::AtMost(tree, 60.0, " s"),
    );
    let many_bytes = few.paused(|| traffic(bench, &mut many))?;
    for (at, what) in ["a cold `get`", "a `put`, to the nodes"]
        .into_iter()
        .enumerate()
    {
        let [large, small] =
            [many_bytes[at], few_bytes[at]].map(|bytes| format!("{:.0} KiB", bytes / 1024.0));
        let work = format!("Bytes of {what}, {count} users against {FEW}");
        print_row(
            &work,
            &large,
            &small,
            Verdict::AtMost(many_bytes[at] / few_bytes[at], 2.0, "×"),
        );
    }
    compare(
        &format!("Cold `get`, {count} users against {FEW}"),
        7,
        2.0,
        [&many, &few],
        |daemons, _| time(|| get(daemons)),
    )?;
    compare(
        &format!("`put`, {count} users against {FEW}"),
        7,
        2.0,
        [&many, &few],
        |daemons, round| time(|| put(daemons, &format!("k{round}"))),
    )?;

    let fill = || {
        let (folder, admin) = (bench.scratch()?, many.admin()?);
        let (file, mut files) = (folder.path().join(data::FILE), 0);
        data::random_file(&file, 32 * MIB)?;
        while bench
            .runtime
            .block_on(admin.status())?
            .nodes
            .iter()
            .map(|node| node.stored_bytes)
            .sum::<u64>()
            < share_bytes
        {
            files += 1;
            process::run(
                many.as_admin()
                    .args(["put", &format!("{}/file", user(files))])
                    .arg(&file),
            )?;
        }
        Ok(())
    };
    few.paused(fill)?;
    drop(few);
    let empty = many.paused(|| Daemons::start(bench, &topology(FEW)))?;
    let work = format!(
        "`destroy` of a small secret, {count} users and {} of shares against an empty cluster",
        size(share_bytes)
    );
    let destroy = |daemons: &Daemons, round| {
        let secret = format!("{}/key", user(round));
        if std::ptr::eq(daemons, &empty) {
            process::run(daemons.as_admin().args(["put", &secret, "--generate"]))?;
        }
        time(|| process::run(daemons.as_admin().args(["destroy", &secret])))
    };
    compare(&work, 3, 3.0, [&many, &empty], destroy)?;
    drop(empty);

    let (admin, names) = (
        many.admin()?,
        Vec::from_iter((0..100).map(|number| format!("service/key-{number}"))),
    );
    for users in Vec::from_iter((0..count).map(user)).chunks(1000) {
        let mut secrets = users
            .iter()
            .flat_map(|user| names.iter().map(move |name| (user, name)));
        let batch = secrets.try_fold(Batch::new(), |batch, (user, name)| {
            batch.put(user, name, data::value_of(name))
        })?;
        bench.runtime.block_on(admin.write(batch))?;
    }
    let (secrets, filling) = (count * names.len(), many.peak_bytes("master")?);
    let start = restart(&mut many)?;
    many.cold_get(&names[99])?;
    for (when, peak) in [
        ("storing", filling),
        ("starting with", many.peak_bytes("master")?),
    ] {
        let work = format!("Peak memory of the master, {when} {secrets} secrets");
        print_row(
            &work,
            &size(peak),
            "",
            Verdict::AtMost(peak as f64 / MIB as f64, 512.0, " MiB"),
        );
    }
    Ok(Costs {
        tree,
        start,
        secrets,
    })
}

pub fn users(bench: &Bench) -> Result {
    let (count, bytes) = (bench.users, (10 << 30) / bench.shrink);
    let (tenth, full) = (
        measure(bench, count / 10, bytes / 10)?,
        measure(bench, count, bytes)?,
    );
    print_growth(
        &format!("`put --tree` for {count} users against a tenth of them"),
        full.tree,
        tenth.tree,
        11.0,
    );
    print_growth(
        &format!(
            "The master's start with {} secrets against a tenth",
            full.secrets
        ),
        full.start,
        tenth.start,
        11.0,
    );
    Ok(())
}

/// Opens connections to one node until it takes no more.
pub fn connections(bench: &Bench) -> Result {
    let user_count = MAX_CONNECTIONS / MAX_IDENTITY_CONNECTIONS + 1;
    let mut text = String::from(
        "cluster = 'star'\n[policy]\ncolluding_nodes = 0\ndown_nodes = 0\n[nodes]\nhub = ''\n",
    );
    text.extend((0..user_count).map(|at| format!("n{at} = ''\n")));
    text += "[users]\n";
    text.extend((0..user_count).map(|at| format!("{} = ['hub', 'n{at}']\n", user(at))));
    let daemons = Daemons::start(bench, &text)?;
    let identities = (0..user_count)
        .map(|at| Identity::open(&daemons.path("users").join(user(at)), &[Role::User]));
    let identities: Vec<_> = identities.collect::<Result<_, _>>()?;
    let connect = async |at: usize| {
        let channel = Channel::new(
            &identities[at % user_count],
            Role::Node,
            "hub",
            &daemons.topology.nodes[0].1,
            Duration::from_secs(300),
        );
        channel
            .node()
            .read(v1::ReadRequest::default())
            .await
            .ok()
            .map(|_| channel)
    };
    let open: Vec<_> = bench.runtime.block_on(
        stream::iter(0..MAX_CONNECTIONS + 100)
            .map(connect)
            .buffered(16)
            .collect(),
    );
    let (count, peak) = (
        open.iter().flatten().count(),
        daemons.peak_bytes("nodes/hub")?,
    );
    let work = format!(
        "Connections that one node takes of {}, and its memory",
        open.len()
    );
    print_row(
        &work,
        &format!("{count}, {}", size(peak)),
        "",
        Verdict::AtMost(count as f64, MAX_CONNECTIONS as f64, ""),
    );
    Ok(())
}
