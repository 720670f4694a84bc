//! The check on codes that no planner would make.

use std::collections::HashMap;

use dmuss_scheme::{Code, CodeError, Part, Planner, Policy, Privacy, Violation};
use rand::{RngExt, seq::index::sample};

use crate::common::*;
use crate::threats::Threats;

fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1D);
    }
    product
}

/// By elimination without division, sharing nothing with the library's.
fn rank(mut rows: Vec<Vec<u8>>) -> usize {
    let Some(top) = rows.pop() else { return 0 };
    let Some(pivot) = top.iter().position(|&entry| entry != 0) else {
        return rank(rows);
    };
    let clear = |row: &Vec<u8>| {
        row.iter()
            .zip(&top)
            .map(|(&a, &b)| multiply(a, top[pivot]) ^ multiply(b, row[pivot]))
            .collect()
    };
    1 + rank(rows.iter().map(clear).collect())
}

/// The guarantees, straight from their definitions. Sets of users and of nodes are bits.
pub struct Definition<'a>(pub &'a Code);

impl Definition<'_> {
    fn rank(&self, users: u32, visible: u32) -> usize {
        let nodes = self.0.columns();
        let all: Vec<usize> = (0..nodes.len()).collect();
        let mut blocks = vec![(&all[..], self.0.parity())];
        for part in self.0.parts() {
            blocks.push((part.columns(), part.parity()));
            blocks
                .extend((users >> part.user() & 1 == 1).then_some((part.columns(), part.decode())));
        }
        let hidden_part = |columns: &[usize], entries: &[u8]| {
            let mut row = vec![0; nodes.len()];
            columns
                .iter()
                .zip(entries)
                .filter(|&(&c, _)| visible >> nodes[c] & 1 == 0)
                .for_each(|(&c, &entry)| row[c] = entry);
            row
        };
        rank(
            blocks
                .iter()
                .flat_map(|&(columns, rows)| {
                    rows.chunks(columns.len())
                        .map(move |row| hidden_part(columns, row))
                })
                .collect(),
        )
    }

    fn rows(&self, users: u32) -> usize {
        self.0
            .parts()
            .iter()
            .filter(|part| users >> part.user() & 1 == 1)
            .map(Part::rate)
            .sum()
    }

    fn exposed(&self, users: u32, visible: u32) -> usize {
        self.rows(users) + self.rank(0, visible) - self.rank(users, visible)
    }

    pub fn verdict(&self, threats: &Threats) -> &'static str {
        let mut users = 0..threats.sets.len();
        let leaks = |&(members, seen): &(u32, u32)| match threats.privacy {
            Privacy::Perfect => self.exposed(!members, seen) > 0,
            _ => users
                .clone()
                .any(|user| self.exposed(1 << user & !members, seen) > 0),
        };
        let reads = |user: usize| {
            let left = threats.down.iter().map(|down| threats.sets[user] & !down);
            let rows = self.rows(1 << user);
            rows == 0
                || left
                    .into_iter()
                    .all(|left| self.exposed(1 << user, left) == rows)
        };
        if self.exposed(!0, 0) > 0 {
            "not encodable"
        } else if threats.observers.iter().any(leaks) {
            "exposed"
        } else if !users.all(reads) {
            "unreadable"
        } else if !threats
            .lost
            .iter()
            .all(|lost| self.exposed(!0, !lost) == self.rows(!0))
        {
            "not rebuildable"
        } else {
            "passes"
        }
    }
}

/// The code with a few entries changed to zero or to their neighbours, which breaks the most.
fn damaged(code: &Code, rng: &mut Rng) -> Code {
    let odds = rng.random_range(2..30);
    let mut damage = |entries: &[u8]| -> Vec<u8> {
        let entry = |i: usize| match rng.random_range(0..2 * odds) {
            0 => 0,
            1 => entries[i.saturating_sub(1)],
            _ => entries[i],
        };
        (0..entries.len()).map(entry).collect()
    };
    let parts = code.parts().iter().map(|part| {
        Part::new(
            part.user(),
            part.columns().to_vec(),
            damage(part.decode()),
            damage(part.parity()),
        )
    });
    Code::new(
        code.columns().to_vec(),
        parts.collect(),
        damage(code.parity()),
    )
    .unwrap()
}

#[test]
fn the_check_agrees_with_the_definitions_on_damaged_codes() {
    let rng = &mut rng(9);
    let mut outcomes: HashMap<&str, usize> = HashMap::new();
    for round in 0..50 {
        let planner = match random_policy(rng) {
            _ if round % 3 == 0 => random_planner_with_sites(rng),
            policy => random_planner(rng, policy),
        };
        let (access, planned) = (planner.access(), *planner.policy());
        for stripe in planner
            .plan(&random_sizes(rng, &planner))
            .unwrap()
            .stripes()
        {
            for policy in [planned, planned, planned, random_policy(rng)] {
                let code = damaged(stripe.code().code(), rng);
                let verdict = match code.check(access, &policy) {
                    Ok(_) => "passes",
                    Err(Violation::NotEncodable { .. }) => "not encodable",
                    Err(Violation::Exposed(_)) => "exposed",
                    Err(Violation::Unreadable { .. }) => "unreadable",
                    Err(Violation::NotRebuildable { .. }) => "not rebuildable",
                    Err(other) => panic!("{other}"),
                };
                assert_eq!(
                    verdict,
                    Definition(&code).verdict(&Threats::new(access, &policy)),
                    "{code:?} {policy:?}"
                );
                assert_eq!(
                    code.exposures(access, &policy).is_empty(),
                    !["not encodable", "exposed"].contains(&verdict)
                );
                *outcomes.entry(verdict).or_default() += 1;
            }
        }
    }
    assert_eq!(outcomes.len(), 5, "{outcomes:?}");
}

#[test]
fn the_one_user_in_a_crowd_who_sees_a_secret_is_found() {
    let rng = &mut rng(10);
    let pair = |_| Vec::from_iter(sample(rng, 6, 2).iter().map(|node| node + 1));
    let crowd = Vec::from_iter((0..130).map(pair));
    for spy in 0..crowd.len() {
        let (owner, mut sets) = ((spy + 70) % crowd.len(), crowd.clone());
        sets[owner] = vec![1, 2, 3, 4];
        // The secret is the sum of all its owner's nodes but one.
        let spare = spy % 4;
        let sum = (0..4).map(|column| u8::from(column != spare)).collect();
        let part = Part::new(owner, vec![0, 1, 2, 3], sum, vec![]);
        let code = Code::new(vec![0, 1, 2, 3], vec![part], vec![]).unwrap();
        for policy in [Privacy::Perfect, Privacy::Pairwise].map(plain) {
            // Three nodes are as harmless as two, unless they are the right ones.
            for unseen in 0..4 {
                sets[spy] = (1..=4).filter(|&node| node != unseen + 1).collect();
                let access = access(&sets);
                let found = code
                    .check(&access, &policy)
                    .err()
                    .map(|violation| match violation {
                        Violation::Exposed(exposure) => exposure.observer,
                        other => panic!("{other}"),
                    });
                let name = format!("user {}", access.users()[spy]);
                assert_eq!(found, (unseen == spare).then_some(name));
            }
        }
    }
}

#[test]
fn a_pairwise_stripe_is_not_perfect_and_the_audit_says_who_learns_what() {
    let planner = Planner::new(paper_example(), plain(Privacy::Pairwise)).unwrap();
    let plan = planner.plan(&[1, 2, 2, 3]).unwrap();
    let exposures = plan.stripes()[0]
        .code()
        .code()
        .exposures(planner.access(), &plain(Privacy::Perfect));
    assert_eq!(
        exposures
            .iter()
            .map(|exposure| exposure.symbols)
            .collect::<Vec<_>>(),
        [3, 2, 2, 2]
    );
    assert_eq!(
        exposures[0].to_string(),
        "user alice can learn 3 symbols of the data of bob, carol and dave"
    );
}

#[test]
fn a_secret_kept_in_the_clear_is_exposed_to_each_reader_of_its_node() {
    let code = Code::new(
        vec![0, 5],
        vec![Part::new(0, vec![0, 1], vec![1, 0], vec![])],
        vec![],
    )
    .unwrap();
    for privacy in [Privacy::Perfect, Privacy::Pairwise] {
        let exposures = code.exposures(&paper_example(), &policy(privacy, [1, 1], [0, 0]));
        assert!(exposures.iter().map(|exposure| &exposure.observer).eq([
            "user bob",
            "user carol",
            "node n1"
        ]));
        assert!(
            exposures
                .iter()
                .all(|exposure| exposure.users == ["alice"] && exposure.symbols == 1)
        );
    }
}

#[test]
fn a_code_must_lie_within_the_topology() {
    let check = |node, user| {
        let code = Code::new(
            vec![node],
            vec![Part::new(user, vec![0], vec![1], vec![])],
            vec![],
        )
        .unwrap();
        assert!(
            !code
                .exposures(&paper_example(), &Policy::default())
                .is_empty()
        );
        code.check(&paper_example(), &Policy::default())
            .unwrap_err()
    };
    assert_eq!(
        check(usize::MAX, 0),
        Violation::UnknownNode { node: usize::MAX }
    );
    assert_eq!(check(0, 4), Violation::UnknownUser { user: 4 });
    assert_eq!(
        check(1, 0).to_string(),
        "alice's data lies on n2, which is outside alice's access set"
    );
}

#[test]
fn reed_solomon_parity_is_proved_without_trying_every_failure() {
    let planner = Planner::new(
        access(&[Vec::from_iter(1..=255)]),
        policy(Privacy::Perfect, [1, 1], [20, 40]),
    )
    .unwrap();
    assert_eq!(planner.solo(0).unwrap().code().parts()[0].rate(), 214);
}

#[test]
fn malformed_codes_are_refused() {
    let part = |columns: &[usize], decode: usize, parity: usize| {
        Part::new(0, columns.to_vec(), vec![1; decode], vec![1; parity])
    };
    let refusal = |parts: &[Part], parity: usize| {
        Code::new(vec![0, 1], parts.to_vec(), vec![1; parity]).unwrap_err()
    };
    assert!(matches!(
        Code::new(vec![], vec![], vec![]),
        Err(CodeError::ColumnCount { .. })
    ));
    assert!(matches!(
        Code::new(vec![0; 256], vec![], vec![]),
        Err(CodeError::ColumnCount { .. })
    ));
    assert!(matches!(refusal(&[], 0), CodeError::PartCount { .. }));
    assert!(matches!(
        refusal(&[part(&[], 1, 0)], 0),
        CodeError::EmptyPart { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0], 0, 0)], 0),
        CodeError::EmptyPart { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[2], 1, 0)], 0),
        CodeError::BadColumn { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[1, 1], 2, 0)], 0),
        CodeError::BadColumn { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0, 1], 3, 0)], 0),
        CodeError::RaggedRows { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0, 1], 2, 1)], 0),
        CodeError::RaggedRows { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0], 1, 0)], 1),
        CodeError::RaggedRows { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0], 1025, 0)], 0),
        CodeError::RowCount { .. }
    ));
    assert!(matches!(
        refusal(&[part(&[0], 1, 0), part(&[1], 1, 0)], 0),
        CodeError::RepeatedUser { .. }
    ));
}
