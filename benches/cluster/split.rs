//! Coding alone, beside `gfsplit`.

use crate::measure::{Verdict, in_turn, print_row, size, speed, time};
use crate::{Bench, MIB, Result, data, process};
use dmuss_proto::secrecy::Random;
use dmuss_scheme::{Access, Planner, Policy};
use std::{fs, path::Path, process::Command};

const NODE_COUNT: usize = 4;

pub fn run(bench: &Bench) -> Result {
    let bytes = 64 * MIB / bench.shrink;
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let input = folder.path().join("input");
    data::random_file(&input, bytes)?;
    let message = fs::read(&input)?;

    let nodes = (0..NODE_COUNT).map(|node| format!("n{node}")).collect();
    let access = Access::new(nodes, vec![("alice".into(), (0..NODE_COUNT).collect())])?;
    let mut policy = Policy::default();
    (policy.colluding_nodes, policy.down_nodes, policy.lost_nodes) = (NODE_COUNT - 1, 0, 0);
    let code = Planner::new(access, policy)?.solo(0)?;
    let decoder = code.code().decoder(0, &[true; NODE_COUNT]);
    let decoder = decoder.ok_or("all the shares do not suffice")?;

    let encode = |shares: &mut [Vec<u8>; NODE_COUNT]| {
        let seconds = time(|| {
            let mut random = Random::default();
            let mut columns = shares.each_mut().map(|share| &mut share[..]);
            code.encode(&[&message], &mut columns, &mut |bytes| random.fill(bytes));
            Result::<_>::Ok(())
        })?;
        let inputs: Vec<_> = decoder.inputs().iter().map(|&i| &shares[i][..]).collect();
        let mut decoded = vec![0; message.len()];
        decoder.apply(&inputs, &mut [&mut decoded]);
        data::expect_same(&decoded, &message).map(|()| seconds)
    };
    let buffers = |byte| std::array::from_fn(|_| vec![byte; message.len()]);
    let mut used = buffers(1);
    let [reused, fresh, peer] = in_turn(
        bench.samples,
        [
            &mut || encode(&mut used),
            // The kernel maps zeroed pages when they are first touched, which is during the sample.
            &mut || encode(&mut buffers(0)),
            &mut || gfsplit(&input, &message),
        ],
    )?;
    for (memory, seconds) in [("memory in use", reused), ("untouched memory", fresh)] {
        print_row(
            &format!("Split {} 4-of-4, into {memory}", size(bytes)),
            &speed(bytes, seconds),
            &speed(bytes, peer),
            Verdict::AtLeast(peer / seconds, 25.0, "×"),
        );
    }
    Ok(())
}

fn gfsplit(input: &Path, message: &[u8]) -> Result<f64> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let mut split = Command::new("gfsplit");
    split.args(["-m", "4", "-n", "4"]).arg(input);
    let seconds = time(|| process::run(split.arg(folder.path().join("share"))))
        .map_err(|error| format!("{error}; it is in Debian's libgfshare-bin"))?;
    let shares = fs::read_dir(folder.path())?.map(|file| Ok(file?.path()));
    let shares: Vec<_> = shares.collect::<Result<_>>()?;
    let joined = folder.path().join("joined");
    let mut combine = Command::new("gfcombine");
    process::run(combine.arg("-o").arg(&joined).args(shares))?;
    data::expect_same(&fs::read(joined)?, message).map(|()| seconds)
}
