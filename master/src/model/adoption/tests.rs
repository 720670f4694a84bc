use super::super::sample::{self, APART, reports};
use super::*;

fn adopt(catalog: Option<&History>, reports: &Reports) -> Adopted {
    let evidence = Evidence {
        catalog,
        last_known: None,
        reports,
        refreshed_at: 0,
    };
    evidence.adopt(99, &Signer::for_tests()).unwrap()
}

fn users(adopted: &Adopted) -> Vec<String> {
    let placements = &adopted.history.commit.placements;
    let mut users: Vec<_> = placements
        .iter()
        .flat_map(|listing| listing.users.to_vec())
        .collect();
    users.sort();
    users
}

#[test]
fn an_empty_history_never_wins_over_one_with_data() {
    let real = sample::stored(&sample::state(APART), "alice");
    let mistaken = sample::founded(APART, 50);
    let found = reports(&[("n1", &real), ("n2 n3 n4 n5 n6 n7 n8", &mistaken)]);
    for catalog in [None, Some(&mistaken.history())] {
        let adopted = adopt(catalog, &found);
        assert_eq!(users(&adopted), ["alice"]);
        assert!(adopted.history.commit.covers(&mistaken.commit));
    }
}

#[test]
fn changes_for_different_users_are_joined_and_for_the_same_user_are_not() {
    let base = sample::state(APART);
    let away = sample::stored(&base, "alice");
    for (written, expected, is_covered) in [
        ("bob", &["alice", "bob"][..], true),
        ("alice", &["alice"], false),
    ] {
        let ours = sample::stored(&sample::restarted(&base, 2), written);
        let found = reports(&[("n1 n2 n3", &away), ("n4 n5 n6 n7 n8", &ours)]);
        let adopted = adopt(Some(&ours.history()), &found);
        assert_eq!(users(&adopted), expected);
        assert!(adopted.history.commit.lists(ours.placements[0].id()));
        assert_eq!(adopted.history.commit.covers(&away.commit), is_covered);
    }
}

#[test]
fn a_change_that_a_later_master_did_not_find_is_dropped_with_its_receipts() {
    let base = sample::state(APART);
    let unheard = sample::stored(&base, "alice").history();
    let all = "n1 n2 n3 n4 n5 n6 n7 n8";
    let later = adopt(
        Some(&unheard),
        &reports(&[(all, &sample::restarted(&base, 2))]),
    );
    assert_eq!((users(&later).len(), later.receipts_until), (0, 1));
    let after_a_crash = adopt(Some(&unheard), &reports(&[(all, &base)]));
    assert_eq!(
        (users(&after_a_crash).len(), after_a_crash.receipts_until),
        (1, u64::MAX)
    );
}

#[test]
fn a_cluster_is_founded_only_if_nothing_speaks_against_it() {
    let (state, signer) = (sample::state(APART), Signer::for_tests());
    let (empty, used) = (state.history(), sample::stored(&state, "bob").history());
    for (nodes, last_known, expected) in [
        ("n1 n2 n3 n5 n6 n7", None, None),
        ("n1 n2 n3 n5 n6 n7", Some(&empty), None),
        ("n1 n2 n3 n4 n5 n6", None, Some(Unfounded::TooFewNodes)),
        (
            "n1 n2 n3 n4 n5 n6 n7 n8",
            Some(&used),
            Some(Unfounded::Vanished),
        ),
    ] {
        let reports = &nodes
            .split(' ')
            .map(|node| (node.into(), Default::default()))
            .collect();
        let evidence = Evidence {
            catalog: None,
            last_known,
            reports,
            refreshed_at: 0,
        };
        assert_eq!(
            evidence.found(&state.roster, 9, &signer).err(),
            expected,
            "{nodes}"
        );
    }
}

#[test]
fn one_node_with_the_founding_commit_does_not_make_the_cluster_empty() {
    let first = sample::state(APART);
    let used = sample::stored(&first, "bob").history();
    let mut mostly_unmounted = reports(&[("n1", &first)]);
    mostly_unmounted.extend(["n2", "n3", "n4"].map(|node| (node.into(), Default::default())));
    for (reports, expected) in [
        (&mostly_unmounted, true),
        (&reports(&[("n1 n2 n3 n4", &first)]), false),
    ] {
        let evidence = Evidence {
            catalog: None,
            last_known: Some(&used),
            reports,
            refreshed_at: 0,
        };
        assert_eq!(evidence.has_vanished(&adopt(None, reports)), expected);
    }
}

#[test]
fn a_user_stays_unsure_from_master_to_master_until_its_nodes_answer() {
    let state = sample::state(APART);
    let few = reports(&[("n1 n5 n6 n7", &state)]);
    let evidence = Evidence {
        catalog: None,
        last_known: None,
        reports: &few,
        refreshed_at: 0,
    };
    let first = evidence.adopt(50, &Signer::for_tests()).unwrap().history;
    assert_eq!(
        adopt(Some(&first), &few).history.commit.provenance.unsure,
        ["alice"]
    );
    assert!(
        adopt(Some(&first), &reports(&[("n1 n2 n5 n6", &state)]))
            .history
            .commit
            .provenance
            .unsure
            .is_empty()
    );
}

#[test]
fn a_bystander_of_a_dispute_gets_its_newer_state() {
    let base = sample::state(APART);
    let theirs = sample::stored(&sample::stored(&base, "alice"), "bob");
    let ours = sample::stored(&sample::restarted(&base, 2), "alice");
    let commit = adopt(
        Some(&ours.history()),
        &reports(&[("n1 n2 n3 n5 n6 n7", &theirs)]),
    )
    .history
    .commit
    .clone();
    assert!(commit.lists(ours.placements[0].id()) && commit.lists(theirs.placements[1].id()));
    assert!(!commit.covers(&theirs.commit));
}

#[test]
fn what_ended_an_epoch_is_taken_in_even_if_its_node_is_then_slow_or_forgets() {
    let (old, new) = (sample::state(APART), "n1 n2 n3");
    let mut health = sample::health(&[(new, &sample::stored(&old, "alice"))], &[]);
    health.news_from = Some("n1".into());
    for answering in ["n8", "n1 n8"] {
        let all = Handover::of(&health).added_to(&reports(&[(answering, &old)]));
        assert!(
            all["n1"].shares.len() == 1 && users(&adopt(Some(&old.history()), &all)) == ["alice"]
        );
    }
}

#[test]
fn one_users_outage_does_not_keep_the_master_from_the_others() {
    let state = sample::state(&format!("{APART}; down_nodes = 2"));
    for (nodes, expected) in [
        ("n1 n2 n5 n6", Coverage::All),
        ("n1 n5 n6", Coverage::Some),
        ("n1 n5", Coverage::None),
    ] {
        let reports = &reports(&[(nodes, &state)]);
        let evidence = Evidence {
            catalog: None,
            last_known: None,
            reports,
            refreshed_at: 0,
        };
        assert_eq!(
            evidence.coverage(&adopt(None, reports)),
            expected,
            "{nodes}"
        );
    }
}

#[test]
fn a_deposed_master_waits_while_most_nodes_hear_from_its_successor() {
    let (served, idle) = ((7, true), (7, false));
    assert!(must_stand_by(Some(5), &[served, served, idle]));
    assert!(!must_stand_by(Some(5), &[served, idle, idle]));
    assert!(
        !must_stand_by(Some(7), &[served; 3]),
        "it was itself the last"
    );
    assert!(
        !must_stand_by(None, &[served; 3]),
        "the one started last takes over"
    );
    assert_eq!([next_epoch(5, 9, 3), next_epoch(9, 5, 3)], [9, 13]);
}
