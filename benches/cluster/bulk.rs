//! Large writes and reads, beside bare streams of the same bytes.

use crate::daemons::{Daemons, planner};
use crate::measure::{Verdict, in_turn, print_row, size, speed, time};
use crate::{Bench, MIB, Result, TOPOLOGIES, bare, data, process};
use std::{fs, process::Stdio};

/// Each sample has a new cluster, so that neither side meets the other's background work.
pub fn put(bench: &Bench) -> Result {
    let (bytes, tree) = (1024 * MIB / bench.shrink, bench.scratch()?);
    let (sizes, tree) = (data::paper_sizes(bytes), tree.path());
    data::tree(tree, sizes)?;
    for (name, topology) in TOPOLOGIES {
        let plan = planner(topology)?.plan(&sizes.map(|(_, size)| size))?;
        let mut product = || {
            let daemons = Daemons::start(bench, topology)?;
            let mut put = daemons.as_admin();
            let seconds = time(|| process::run(put.args(["put", "--tree"]).arg(tree)))?;
            daemons.expect_tree(tree).map(|()| seconds)
        };
        let mut baseline = || {
            let daemons = Daemons::start_bare(bench, topology)?;
            let mut put = bare::command("put", &daemons.path("admin"))?;
            put.arg(bare::list(plan.node_bytes()));
            put.args(sizes.map(|(user, _)| tree.join(user).join(data::FILE)));
            let seconds = time(|| process::run(&mut put))?;
            for ((node, _), &planned) in daemons.topology.nodes.iter().zip(plan.node_bytes()) {
                let share = daemons.path("nodes").join(node).join(bare::SHARE);
                if fs::metadata(share)?.len() != planned {
                    return Err(format!("the baseline left the wrong length on {node}").into());
                }
            }
            Ok(seconds)
        };
        let [product, baseline] = in_turn(bench.samples, [&mut product, &mut baseline])?;
        let shares = size(plan.node_bytes().iter().sum());
        print_row(
            &format!("`put --tree` {}, {name} ({shares} of shares)", size(bytes)),
            &speed(bytes, product),
            &speed(bytes, baseline),
            Verdict::AtLeast(100.0 * baseline / product, 75.0, "%"),
        );
    }
    Ok(())
}

/// Both sides read from the page cache, and write to `/dev/null` or nowhere.
pub fn get(bench: &Bench) -> Result {
    let (bytes, folder) = (256 * MIB / bench.shrink, bench.scratch()?);
    let file = folder.path().join(data::FILE);
    data::random_file(&file, bytes)?;
    for (name, topology) in TOPOLOGIES {
        let daemons = Daemons::start(bench, topology)?;
        process::run(daemons.as_admin().args(["put", "alice/data"]).arg(&file))?;
        data::expect_output(daemons.as_user("alice").args(["get", "data"]), &file)?;

        // The baseline fetches what a decoder cannot do without, and nothing else.
        let solo = planner(topology)?.solo(0)?;
        let (code, bare) = (solo.code(), Daemons::start_bare(bench, topology)?);
        let decoder = code.decoder(0, &vec![true; code.columns().len()]);
        let decoder = decoder.ok_or("all the shares do not suffice")?;
        let share_bytes = bytes.div_ceil(code.parts()[0].rate() as u64);
        let mut fetch = bare::command("get", &bare.path("users/alice"))?;
        fetch.arg(share_bytes.to_string());
        for &column in decoder.inputs() {
            let (node, _) = &bare.topology.nodes[code.columns()[column]];
            let share = bare.path("nodes").join(node).join(bare::SHARE);
            data::random_file(&share, share_bytes)?;
            fetch.arg(node);
        }
        process::run(&mut fetch)?;

        let mut get = daemons.as_user("alice");
        get.args(["get", "data"]).stdout(Stdio::null());
        let mut product = || time(|| process::run(&mut get));
        let mut baseline = || daemons.paused(|| time(|| process::run(&mut fetch)));
        let [product, baseline] = in_turn(3 * bench.samples, [&mut product, &mut baseline])?;
        let shares = size(share_bytes * decoder.inputs().len() as u64);
        print_row(
            &format!("`get` {}, {name} ({shares} of shares)", size(bytes)),
            &speed(bytes, product),
            &speed(bytes, baseline),
            Verdict::AtLeast(100.0 * baseline / product, 80.0, "%"),
        );
    }
    Ok(())
}
