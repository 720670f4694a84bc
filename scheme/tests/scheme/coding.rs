//! Encoding, decoding and repair of real bytes.

use dmuss_scheme::{CheckedCode, Planner, Policy, Privacy, Solver};

use crate::common::*;
use crate::threats::Threats;

fn solve(solver: &Solver, columns: &[Vec<u8>], available: &[bool], count: usize) -> Vec<Vec<u8>> {
    assert!(solver.inputs().iter().all(|&column| available[column]));
    let inputs: Vec<&[u8]> = solver
        .inputs()
        .iter()
        .map(|&column| &columns[column][..])
        .collect();
    let mut outputs = vec![vec![0x55; columns[0].len()]; count];
    solver.apply(
        &inputs,
        &mut outputs
            .iter_mut()
            .map(Vec::as_mut_slice)
            .collect::<Vec<_>>(),
    );
    outputs
}

/// Every user reads under every tolerated outage, and every message survives every tolerated loss.
pub fn exercise(planner: &Planner, checked: &CheckedCode, width: usize, rng: &mut Rng) {
    let (threats, code) = (
        Threats::new(planner.access(), planner.policy()),
        checked.code(),
    );
    let messages = random_rows(
        rng,
        code.parts().iter().map(|part| part.rate()).sum(),
        width,
    );
    let columns = encode(checked, &messages, rng);
    let on = |nodes: u32| Vec::from_iter(code.columns().iter().map(|node| nodes >> node & 1 == 1));

    let mut expected = messages.as_slice();
    for (index, part) in code.parts().iter().enumerate() {
        let own = expected.split_off(..part.rate()).unwrap();
        let by_user = threats
            .down
            .iter()
            .map(|down| threats.sets[part.user()] & !down);
        let by_master = threats.lost.iter().map(|lost| !lost);
        for available in by_user.chain(by_master).map(on) {
            let decoder = code.decoder(index, &available).unwrap();
            assert_eq!(solve(&decoder, &columns, &available, own.len()), own);
        }
    }
    // Columns that no user reads are only parity, and need not come back byte for byte.
    let is_read = |column| {
        code.parts()
            .iter()
            .any(|part| part.columns().contains(&column))
    };
    for lost in threats
        .lost
        .iter()
        .filter(|_| (0..columns.len()).all(is_read))
    {
        let available = on(!lost);
        let wanted: Vec<usize> = (0..available.len())
            .rev()
            .filter(|&column| !available[column])
            .collect();
        let rebuilt = solve(
            &code.rebuilder(&wanted, &available).unwrap(),
            &columns,
            &available,
            wanted.len(),
        );
        assert!(wanted.iter().map(|&column| &columns[column]).eq(&rebuilt));
    }
}

#[test]
fn planned_stripes_decode_and_rebuild_under_every_tolerated_fault() {
    let rng = &mut rng(1);
    for _ in 0..60 {
        let policy = random_policy(rng);
        let planner = random_planner(rng, policy);
        for stripe in planner
            .plan(&random_sizes(rng, &planner))
            .unwrap()
            .stripes()
        {
            exercise(&planner, stripe.code(), 37, rng);
        }
    }
}

#[test]
fn any_width_is_encoded() {
    let planner = Planner::new(paper_example(), plain(Privacy::Pairwise)).unwrap();
    let plan = planner.plan(&[1000, 2000, 2000, 3000]).unwrap();
    for width in [0, 1, 4095, 4096, 100_001] {
        exercise(&planner, plan.stripes()[0].code(), width, &mut rng(2));
    }
}

#[test]
fn parity_spares_a_column_and_no_more() {
    let planner = Planner::new(paper_example(), Policy::default()).unwrap();
    let solo = planner.solo(0).unwrap();
    assert_eq!(
        solo.code().decoder(0, &[true; 4]).unwrap().inputs().len(),
        3
    );
    assert!(
        solo.code()
            .decoder(0, &[true, false, false, true])
            .is_none()
    );
    assert!(
        solo.code()
            .rebuilder(&[1], &[true, true, false, true])
            .is_none()
    );
    assert!(solo.code().rebuilder(&[4], &[true; 4]).is_none());
}

#[test]
fn a_wanted_column_is_recomputed_even_if_available() {
    let solo = Planner::new(paper_example(), Policy::default())
        .unwrap()
        .solo(0)
        .unwrap();
    assert_eq!(
        solo.code().rebuilder(&[1], &[true; 4]).unwrap().inputs(),
        [0, 2, 3]
    );
}

#[test]
fn stripe_wide_parity_spares_a_column_of_a_user_who_is_alone() {
    let planner = Planner::new(
        access(&[[1, 2, 3, 4, 5]]),
        policy(Privacy::Perfect, [1, 1], [1, 2]),
    )
    .unwrap();
    let (solo, rng) = (planner.solo(0).unwrap(), &mut rng(3));
    let messages = random_rows(rng, 2, 9);
    let columns = encode(&solo, &messages, rng);
    assert_eq!(
        solo.code().decoder(0, &[true; 5]).unwrap().inputs().len(),
        3
    );
    let available = [false, true, false, true, true];
    assert_eq!(
        solve(
            &solo.code().decoder(0, &available).unwrap(),
            &columns,
            &available,
            2
        ),
        messages
    );
}

#[test]
fn shares_of_zeros_take_every_byte_value_about_equally() {
    let solo = Planner::new(paper_example(), Policy::default())
        .unwrap()
        .solo(0)
        .unwrap();
    for column in encode(&solo, &[vec![0; 256 * 400]], &mut rng(4)) {
        let mut counts = [0; 256];
        column
            .iter()
            .for_each(|&byte| counts[usize::from(byte)] += 1);
        assert!(
            counts.iter().all(|count| (300..500).contains(count)),
            "{counts:?}"
        );
    }
}
