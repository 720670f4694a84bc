//! More bytes, secrets and nodes.

use crate::daemons::Daemons;
use crate::measure::{Verdict, duration, in_turn, print_row, size, speed, time};
use crate::small::{check_all, repeated};
use crate::{Bench, MIB, Result, data, process};
use dmuss::admin::Batch;
use std::time::Instant;
use std::{path::Path, process::Stdio};

const MEMORY_MIB: f64 = 256.0;

pub fn print_memory(work: &str, peak: u64, baseline: &str) {
    let verdict = Verdict::AtMost(peak as f64 / MIB as f64, MEMORY_MIB, " MiB");
    print_row(work, &size(peak), baseline, verdict);
}

pub fn print_growth(work: &str, large: f64, small: f64, most: f64) {
    let verdict = Verdict::AtMost(large / small, most, "×");
    print_row(work, &duration(large), &duration(small), verdict);
}

pub fn bytes(bench: &Bench) -> Result {
    let bytes = 4096 * MIB / bench.shrink;
    let trees = [bench.scratch()?, bench.scratch()?];
    data::tree(trees[0].path(), data::paper_sizes(bytes))?;
    data::tree(trees[1].path(), data::paper_sizes(bytes / 10))?;
    let sample = |tree: &Path, peaks: &mut [u64; 4]| {
        let daemons = Daemons::start(bench, crate::PAPER_EXAMPLE)?;
        let started = Instant::now();
        let put = process::run_watched(daemons.as_admin().args(["put", "--tree"]).arg(tree))?;
        let seconds = started.elapsed().as_secs_f64();
        let get = process::run_watched(daemons.as_user("dave").args(["get", data::FILE]))?;
        daemons.expect_tree(tree)?;
        let (master, node) = (daemons.peak_bytes("master")?, daemons.peak_bytes("nodes")?);
        for (peak, found) in peaks.iter_mut().zip([put, master, node, get]) {
            *peak = found.max(*peak);
        }
        Ok(seconds)
    };
    let (mut large_peaks, mut small_peaks) = ([0; 4], [0; 4]);
    let [large, small] = in_turn(
        bench.samples.min(3),
        [
            &mut || sample(trees[0].path(), &mut large_peaks),
            &mut || sample(trees[1].path(), &mut small_peaks),
        ],
    )?;
    let work = format!("`put --tree` {} against a tenth of it", size(bytes));
    print_growth(&work, large, small, 11.0);
    for (index, who) in ["`put`", "master", "any node", "`get`"].iter().enumerate() {
        let work = format!("Peak memory in the same: {who}");
        print_memory(&work, large_peaks[index], &size(small_peaks[index]));
    }
    Ok(())
}

pub fn name_of(number: u64) -> String {
    format!("service-{}/key-{number}", number % 100)
}

/// A cluster in which alice has `count` secrets, and the time that storing them took.
fn filled(bench: &Bench, count: u64) -> Result<(Daemons, f64)> {
    let daemons = Daemons::start(bench, crate::RESILIENT)?;
    let batch = (0..count)
        .map(name_of)
        .try_fold(Batch::new(), |batch, name| {
            batch.put("alice", &name, data::value_of(&name))
        })?;
    let admin = daemons.admin()?;
    let seconds = time(|| bench.runtime.block_on(admin.write(batch)))?;
    Ok((daemons, seconds))
}

fn list(daemons: &Daemons, count: u64) -> Result {
    let names = process::run(daemons.as_user("alice").arg("ls"))?;
    if names.iter().filter(|&&byte| byte == b'\n').count() as u64 != count {
        return Err("`ls` gave the wrong number of names".into());
    }
    Ok(())
}

pub fn secrets(bench: &Bench) -> Result {
    let count = 100_000 / bench.shrink;
    let fill = |count| Ok(filled(bench, count)?.1);
    let (mut large, mut small) = (|| fill(count), || fill(count / 10));
    let [large, small] = in_turn(bench.samples, [&mut large, &mut small])?;
    let work = format!("One batch of {count} secrets against a tenth of it");
    print_growth(&work, large, small, 11.0);

    let (many, few) = (filled(bench, count)?.0, filled(bench, 100)?.0);
    let tenth = filled(bench, count / 10)?.0;
    let mut large = || time(|| list(&many, count));
    let mut small = || time(|| list(&tenth, count / 10));
    let [large, small] = in_turn(bench.samples, [&mut large, &mut small])?;
    drop(tenth);
    let work = format!("`ls` of {count} secrets");
    print_row(
        &work,
        &duration(large),
        "",
        Verdict::AtMost(large, 2.0, " s"),
    );
    print_growth(&format!("{work} against a tenth"), large, small, 11.0);

    let compare_gets = |work: &str| {
        let gets = |daemons, count| {
            let mut names = (0..).map(move |step| name_of(step * 7919 % count));
            move || time(|| Daemons::cold_get(daemons, &names.next().unwrap_or_default()))
        };
        let (mut large, mut small) = (gets(&many, count), gets(&few, 100));
        let [large, small] = in_turn(10 * bench.samples, [&mut large, &mut small])?;
        print_growth(work, large, small, 2.0);
        Result::<_>::Ok(())
    };
    compare_gets(&format!("Cold `get` among {count} secrets against 100"))?;

    // These go to a third cluster, so that the baseline of the reads keeps its one placement.
    let (growing, puts) = (filled(bench, 100)?.0, 1000 / bench.shrink);
    let putter = |daemons: &Daemons, first| {
        let (admin, mut names) = (daemons.admin()?, (first..).map(name_of));
        Result::<_>::Ok(move || {
            let name = names.next().unwrap_or_default();
            let put = admin.put("alice", &name, data::value_of(&name));
            time(|| bench.runtime.block_on(put))
        })
    };
    let (mut large, mut small) = (putter(&many, count)?, putter(&growing, 100)?);
    let [large, small] = in_turn(puts as usize, [&mut large, &mut small])?;
    compare_gets(&format!("The same, right after {puts} single puts"))?;
    let work = format!("Single `put` among {count} secrets against 100");
    print_growth(&work, large, small, 1.1);

    if bench.runtime.block_on(check_all(&many.user("alice")?))? as u64 != count + puts {
        return Err("some secrets did not come back".into());
    }
    let work = format!("Peak memory with {count} secrets: any daemon");
    print_memory(&work, many.peak_bytes("")?, &size(few.peak_bytes("")?));
    Ok(())
}

/// Half as many users as nodes, each with five neighbours on a ring, under the default policy.
fn ring(node_count: usize) -> String {
    let mut text =
        String::from("cluster = \"ring\"\n[master]\naddress = \"127.0.0.1:1\"\n[nodes]\n");
    for node in 0..node_count {
        text += &format!("n{node} = \"127.0.0.1:{}\"\n", node + 2);
    }
    text += "[users]\n";
    for user in 0..node_count / 2 {
        let nodes = (0..5).map(|step| format!("n{}", (2 * user + step) % node_count));
        let name = match user {
            0 => "alice".into(),
            _ => format!("user{user}"),
        };
        text += &format!("{name} = {:?}\n", Vec::from_iter(nodes));
    }
    text
}

pub fn nodes(bench: &Bench) -> Result {
    let (bytes, folder) = (128 * MIB / bench.shrink, bench.scratch()?);
    let file = folder.path().join(data::FILE);
    data::random_file(&file, bytes)?;
    for node_count in [8, 32, 64] {
        let (daemons, tree) = (Daemons::start(bench, &ring(node_count))?, bench.scratch()?);
        let (users, count) = (&daemons.topology.users, bench.samples.min(3));
        let each = bytes / users.len() as u64;
        data::tree(tree.path(), users.iter().map(|user| (&*user.0, each)))?;

        let small_put = repeated(21, || daemons.put(bench, "small"))?;
        let small_get = repeated(21, || daemons.cold_get("small"))?;
        let mut put = daemons.as_admin();
        put.args(["put", "--tree"]).arg(tree.path());
        let put = repeated(count, || process::run(&mut put).map(drop))?;
        daemons.expect_tree(tree.path())?;
        process::run(daemons.as_admin().args(["put", "alice/large"]).arg(&file))?;
        let mut get = daemons.as_user("alice");
        data::expect_output(get.args(["get", "large"]), &file)?;
        get.stdout(Stdio::null());
        let get = repeated(count, || process::run(&mut get).map(drop))?;

        let work = format!("{node_count} nodes, {} users", users.len());
        let figures = format!("{}, {}", speed(bytes, put), speed(bytes, get));
        let large = format!("{work}: `put --tree` and `get` of {}", size(bytes));
        print_row(&large, &figures, "", Verdict::NoTarget);
        let figures = format!("{}, {}", duration(small_put), duration(small_get));
        let small = format!("{work}: `put` and cold `get` of 100 B");
        print_row(&small, &figures, "", Verdict::NoTarget);
        let peak = daemons.peak_bytes("")?;
        print_memory(&format!("{work}: peak memory of any daemon"), peak, "");
    }
    Ok(())
}
