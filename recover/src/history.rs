//! Which of the commits in the copies is the one to recover. No I/O.

use dmuss_proto::format::records::Commit;
use dmuss_proto::{Error, v1::Stamp};
use std::str::FromStr;

/// What the operator asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Choice {
    #[default]
    Newest,
    Stamp(Stamp),
    /// Every share, whether a commit lists it or not.
    None,
}

impl FromStr for Choice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let stamp = || {
            let (epoch, sequence) = text.split_once('.')?;
            Some(Self::Stamp(Stamp {
                epoch: epoch.parse().ok()?,
                sequence: sequence.parse().ok()?,
            }))
        };
        let none = text.eq_ignore_ascii_case("none").then_some(Self::None);
        none.or_else(stamp).ok_or_else(|| {
            Error::bad_input(
                "give a stamp as `recover` prints it, such as 1790000000000.42, or none",
            )
        })
    }
}

pub fn is_after(later: &Commit, earlier: &Commit) -> bool {
    later.stamp != earlier.stamp && later.descends_from(earlier.stamp)
}

/// The last commit of each history: those from which no other descends. A higher stamp alone says
/// nothing, as a master that never saw the older commit may have made it.
pub fn ends(commits: &[Commit]) -> Vec<&Commit> {
    let is_end = |commit: &&Commit| !commits.iter().any(|other| is_after(other, commit));
    commits.iter().filter(is_end).collect()
}

/// The end to recover, unless several hold data and so only the operator can choose.
pub fn winner<'a>(ends: &[&'a Commit]) -> Option<&'a Commit> {
    let mut with_data = ends.iter().filter(|end| !end.placements.is_empty());
    match (with_data.next(), with_data.next()) {
        (Some(only), None) => Some(only),
        (None, _) => ends.iter().copied().max_by_key(|end| end.stamp),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_proto::format::signing::{Kind, Signer};
    use dmuss_proto::v1::{self, Signed};
    use prost::Message;

    type At = (u64, u64);

    fn commit(at: At, lineage: &[At], placements: usize) -> Commit {
        let stamp = |&(epoch, sequence): &At| Stamp { epoch, sequence };
        let listing = v1::Listing {
            id: vec![0; 16].into(),
            layout_digest: vec![0; 32].into(),
            ..Default::default()
        };
        let signer = Signer::for_tests();
        let body = v1::Commit {
            format: 1,
            cluster: signer.cluster.clone(),
            stamp: Some(stamp(&at)),
            placements: vec![listing; placements],
            lineage: lineage.iter().map(stamp).collect(),
            ..Default::default()
        }
        .encode_to_vec();
        let signed = Signed {
            signature: signer.sign(Kind::Commit, &body).into(),
            body: body.into(),
        };
        Commit::verify(&signer.verifier(), &signed).unwrap()
    }

    #[test]
    fn descent_decides_and_then_data_but_never_the_stamp_alone() {
        let old = || commit((1, 5), &[], 1);
        let cases = [
            ("the same epoch", commit((1, 6), &[], 2), Some((1, 6))),
            ("a restart", commit((2, 6), &[(1, 5)], 1), Some((2, 6))),
            ("all destroyed", commit((2, 7), &[(1, 5)], 0), Some((2, 7))),
            ("a new cluster", commit((2, 1), &[], 0), Some((1, 5))),
            ("a new cluster with data", commit((2, 2), &[], 1), None),
            ("a restore", commit((2, 5), &[(1, 4)], 1), None),
            ("one stamp twice", commit((1, 5), &[], 2), None),
        ];
        for (case, other, expected) in cases {
            let commits = [old(), other];
            let won = winner(&ends(&commits)).map(|end| (end.stamp.epoch, end.stamp.sequence));
            assert_eq!(won, expected, "{case}");
        }
    }

    #[test]
    fn a_choice_is_a_stamp_as_printed() {
        let stamp = commit((17, 4), &[], 0).stamp;
        assert_eq!(stamp.to_string().parse().ok(), Some(Choice::Stamp(stamp)));
        assert_eq!("none".parse().ok(), Some(Choice::None));
        for text in ["", "17", "17.", "1.2.3", "newest"] {
            assert!(text.parse::<Choice>().is_err(), "{text}");
        }
    }
}
