//! Volumes that are missing, folders that are restored, and masters that know too little.

use crate::clock::{ms, simulate};
use crate::rig::{ALL, APART, Rig};
use dmuss::ErrorKind;
use dmuss::admin::{RepairOptions, Status};
use dmuss_proto::format::{claim::Claim, signing::Signer};
use dmuss_proto::{certificate::Role, channel::Channel, config::Config, identity::Identity, v1};
use std::{cell::Cell, fs};

/// The id of the history that a node holds against the master's.
async fn rival(rig: &Rig, node: &str) -> String {
    let find = |status: &Status| {
        let mut others = status.histories.iter().skip(1);
        Some(
            others
                .find(|other| other.nodes.iter().any(|name| name == node))?
                .id
                .clone(),
        )
    };
    let status = rig
        .until("the histories disagree", |status| find(status).is_some())
        .await;
    assert!(
        !status.healthy && status.warnings.concat().contains("keep-history"),
        "{status:?}"
    );
    find(&status).unwrap()
}

/// As with a master whose identity folder is read-only.
fn forget_last_known(rig: &Rig) {
    fs::remove_file(rig.home("master").join("last-known")).unwrap();
}

#[test]
fn unmounted_volumes_are_not_taken_for_a_new_cluster() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        rig.put("alice/a", "kept").await;
        rig.wipe("master").await;
        rig.unmount(ALL).await;
        rig.start(&format!("{ALL} master")).await;
        let refusal = rig.try_put("alice/a", "new").await.unwrap_err().to_string();
        assert!(refusal.contains("Mount their volumes"), "{refusal}");
        for node in ALL.split(' ') {
            rig.mount(node).await;
            rig.settle().await;
        }
        rig.healthy().await;
        assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
    });
}

#[test]
fn a_cluster_founded_by_mistake_gives_way_if_empty_and_is_disputed_if_not() {
    for is_written in [false, true] {
        simulate(async {
            let mut rig = Rig::new(APART).await;
            rig.put("alice/a", "kept").await;
            rig.put("bob/b", "kept").await;
            let shares = rig.shares(ALL);
            rig.wipe("master").await;
            forget_last_known(&rig);
            rig.unmount(ALL).await;
            rig.start(&format!("{ALL} master")).await;
            rig.healthy().await;
            if is_written {
                rig.put("alice/a", "mistaken").await;
            }
            for node in ALL.split(' ').rev() {
                rig.mount(node).await;
                rig.settle().await;
            }
            assert_eq!(rig.shares(ALL), shares);
            if is_written {
                assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
                let mut options = RepairOptions::default();
                options.erase_unknown = true;
                assert_eq!(
                    rig.admin.repair(options).await.unwrap_err().kind(),
                    ErrorKind::BadInput
                );
                rig.admin
                    .keep_history(&rival(&rig, "n1").await)
                    .await
                    .unwrap();
            }
            rig.healthy().await;
            for secret in ["alice/a", "bob/b"] {
                assert_eq!(rig.get(secret).await.unwrap(), "kept");
            }
        });
    }
}

#[test]
fn a_volume_that_is_mounted_under_a_running_node_is_not_written_over() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        rig.put("alice/a", "kept").await;
        rig.wipe("master").await;
        forget_last_known(&rig);
        rig.unmount(ALL).await;
        rig.start(&format!("{ALL} master")).await;
        rig.healthy().await;
        rig.stop("master").await;
        for node in ALL.split(' ') {
            fs::rename(rig.data(node), rig.home(node).join("beneath")).unwrap();
            fs::rename(rig.volume(node), rig.data(node)).unwrap();
        }
        rig.start("master").await;
        rig.until("the real history is back", |status| {
            status.healthy && status.placements == 1
        })
        .await;
        assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
    });
}

#[test]
fn restored_shares_are_never_erased_unasked() {
    // What was restored, what else was done, and which daemons come late.
    for (restored, wiped, late) in [
        ("n1 n2 n3 n4 n5 n6 n7", "master", ""),
        ("n1 n2 n3 n4 n5 n6 n7", "master", "n8"),
        ("n1 n2 n3 master", "", ""),
        (ALL, "", "n1 n2 n3 n4"),
    ] {
        simulate(async {
            let mut rig = Rig::new(APART).await;
            rig.put("alice/a", "precious").await;
            rig.put("bob/b", "b").await;
            let copies = rig.back_up().await;
            rig.admin.destroy("alice", "a").await.unwrap();
            rig.stop(&format!("master {ALL}")).await;
            rig.restore(restored, &copies).await;
            rig.wipe(wiped).await;
            let shares = rig.shares(ALL);
            let early: Vec<_> = ALL.split(' ').filter(|node| !late.contains(node)).collect();
            rig.start(&format!("{} master", early.join(" "))).await;
            rig.status().await;
            for node in late.split_whitespace() {
                rig.start(node).await;
                rig.settle().await;
            }
            rig.admin.repair(RepairOptions::default()).await.unwrap();
            assert!(rig.shares(ALL).is_superset(&shares), "{restored}, {late}");

            // A master that began with the restored nodes alone has their history as its own.
            let is_own = late == "n8";
            let id = rival(&rig, if is_own { "n8" } else { "n1" }).await;
            rig.admin
                .keep_history(if is_own { "current" } else { &id })
                .await
                .unwrap();
            rig.healthy().await;
            assert_eq!(rig.get("alice/a").await.unwrap(), "precious");
            assert_eq!(rig.get("bob/b").await.unwrap(), "b");
        });
    }
}

#[test]
fn a_restore_strands_no_user_and_revives_no_certificate() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        rig.put("alice/a", "a").await;
        let copies = rig.back_up().await;
        rig.apply(&APART.replace("n1 n2 n3 n4", "m1 m2 m3 m4"))
            .await;
        assert_eq!(rig.get("alice/a").await.unwrap(), "a");
        rig.admin
            .revoke(rig.root().join("cluster/users/bob/cert.pem"))
            .await
            .unwrap();

        rig.wipe("master m1 m2 m3 m4").await;
        rig.restore(ALL, &copies).await;
        rig.start(&format!("{ALL} master")).await;
        assert!(
            rig.healthy()
                .await
                .warnings
                .concat()
                .contains("older topology")
        );
        assert_eq!(rig.get("alice/a").await.unwrap(), "a");
        assert_eq!(
            rig.get("bob/b").await.unwrap_err().kind(),
            ErrorKind::Denied
        );
    });
}

#[test]
fn writes_on_both_sides_of_a_lost_catalog_are_joined() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        rig.put("alice/a", "old").await;
        rig.stop("n1 n5 n6 n7 n8").await;
        rig.put("alice/a", "new").await;
        rig.wipe("master").await;
        rig.stop("n2 n3 n4").await;
        rig.start("n1 n5 n6 n7 n8 master").await;
        rig.put("bob/b", "meanwhile").await;

        rig.stop("master").await;
        rig.start("n2 n3 n4").await;
        assert_eq!(
            rig.get("alice/a").await.unwrap(),
            "new",
            "n1 must not have been given a higher stamp"
        );
        rig.stop("n2 n3 n4").await;
        rig.start("master").await;
        rig.status().await;
        rig.start("n2 n3 n4").await;
        assert!(rig.healthy().await.histories.is_empty());
        assert_eq!(rig.get("alice/a").await.unwrap(), "new");
        assert_eq!(rig.get("bob/b").await.unwrap(), "meanwhile");
    });
}

#[test]
fn a_wrong_choice_erases_nothing_and_can_be_made_again() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let copies = rig.back_up().await;
        rig.put("alice/a", "real").await;
        rig.wipe("master").await;
        forget_last_known(&rig);
        rig.unmount(ALL).await;
        rig.restore(ALL, &copies).await;
        rig.start(&format!("{ALL} master")).await;
        rig.put("alice/a", "mistaken").await;
        rig.mount(ALL).await;

        let real = rival(&rig, "n1").await;
        let status = rig.admin.keep_history("current").await.unwrap();
        assert_eq!(status.nodes[0].unknown_shares, 1);
        assert!(rig.get("alice/a").await.is_err());
        let mut options = RepairOptions::default();
        options.erase_unknown = true;
        assert!(rig.admin.repair(options).await.is_err());
        rig.admin.keep_history(&real).await.unwrap();
        rig.healthy().await;
        assert_eq!(rig.get("alice/a").await.unwrap(), "real");
    });
}

#[test]
fn two_masters_at_once_lose_no_acknowledged_write() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let (both, done) = (&rig.copy_master(), &Cell::new(false));
        let write = async |writer: &str| {
            let mut acknowledged = Vec::new();
            for name in (0..)
                .map(|count| format!("{writer}{count}"))
                .take_while(|_| !done.get())
            {
                acknowledged.extend(both.put("alice", &name, "v").await.ok().map(|_| name));
            }
            acknowledged
        };
        let operate = async {
            for _ in 0..3 {
                tokio::time::sleep(ms(70)).await;
                rig.start("master2").await;
                tokio::time::sleep(ms(600)).await;
                rig.stop("master2").await;
                rig.healthy().await;
            }
            done.set(true);
        };
        let (first, second, ()) = tokio::join!(write("a"), write("b"), operate);
        rig.healthy().await;
        let listed: Vec<_> = rig
            .user("alice")
            .list("")
            .await
            .unwrap()
            .into_iter()
            .map(|info| info.name)
            .collect();
        let lost: Vec<_> = first
            .iter()
            .chain(&second)
            .filter(|name| !listed.contains(name))
            .collect();
        assert!(
            first.len() > 3 && lost.is_empty(),
            "{lost:?} of {}",
            first.len() + second.len()
        );
    });
}

#[test]
fn a_claim_alone_shuts_the_old_master_out_and_outlasts_a_restart() {
    simulate(async {
        let mut rig = Rig::new("alice: n1 n2 n3").await;
        rig.stop("master").await;
        let identity = Identity::open(&rig.home("master"), &[Role::Master]).unwrap();
        let address = Config::read(&rig.home("n1")).unwrap().listen.unwrap();
        let node = || Channel::new(&identity, Role::Node, "n1", &address, ms(4000)).node();
        let commit = node()
            .head(v1::HeadRequest::default())
            .await
            .unwrap()
            .into_inner()
            .commit;
        let announce = v1::AnnounceRequest {
            commit,
            ..Default::default()
        };
        node().announce(announce.clone()).await.unwrap();

        let claim = Claim::sign(
            &Signer::read("rig", &identity.folder).unwrap(),
            u64::MAX / 2,
        );
        let fence = v1::InventoryRequest {
            epoch: claim.epoch,
            claim: Some(claim.signed),
            ..Default::default()
        };
        node().inventory(fence).await.unwrap();
        for _ in 0..2 {
            assert_eq!(
                node().announce(announce.clone()).await.unwrap_err().code(),
                tonic::Code::Aborted
            );
            rig.stop("n1").await;
            rig.start("n1").await;
        }
    });
}

#[test]
fn a_deposed_master_stands_by_until_the_other_stops() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let both = rig.copy_master();
        rig.start("master2").await;
        rig.settle().await;
        both.put("alice", "a", "second").await.unwrap();
        let refusal = rig
            .try_put("alice/a", "first")
            .await
            .unwrap_err()
            .to_string();
        assert!(
            refusal.contains("another master has taken over"),
            "{refusal}"
        );
        rig.stop("master2").await;
        assert_eq!(rig.put("alice/a", "first").await, 2);
    });
}

#[test]
fn a_node_refuses_a_folder_that_is_anothers() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let mut namesake = Rig::new("alice: n1 n2 n3").await;
        for rig in [&rig, &namesake] {
            rig.put("alice/a", "kept").await;
        }
        namesake.stop("master n1").await;
        // Folders of the first release have no mark, and are known by their signatures.
        for is_marked in [true, false] {
            rig.swap("n1", "n2").await;
            for data in [rig.data("n1"), rig.data("n2"), namesake.data("n1")]
                .iter()
                .filter(|_| !is_marked)
            {
                fs::remove_file(data.join("owner")).unwrap();
            }
            let refusal = rig
                .try_start("n1", rig.timing)
                .await
                .unwrap_err()
                .to_string();
            assert!(refusal.contains("holds the data of node n2"), "{refusal}");
            rig.swap("n1", "n2").await;

            rig.unmount("n1").await;
            fs::rename(namesake.data("n1"), rig.data("n1")).unwrap();
            let refusal = rig
                .try_start("n1", rig.timing)
                .await
                .unwrap_err()
                .to_string();
            assert!(refusal.contains("another cluster named rig"), "{refusal}");
            fs::rename(rig.data("n1"), namesake.data("n1")).unwrap();
            rig.mount("n1").await;
            rig.start("n2").await;
            assert!(rig.data("n2").join("owner").exists());
            rig.healthy().await;
        }
        assert_eq!(
            rig.admin
                .repair(RepairOptions::default())
                .await
                .unwrap()
                .bytes,
            0
        );
    });
}

#[test]
fn what_is_rewritten_onto_stand_in_folders_survives_their_end() {
    // Each user survives two lost nodes, and a joint placement two in all.
    const STAND_INS: &str = "n3 n4 n5 n6";
    for volumes_return in [true, false] {
        simulate(async {
            let mut rig = Rig::new(&format!("{APART}; lost_nodes = 2")).await;
            rig.put("alice/a", "hers").await;
            rig.put("bob/b", "his").await;
            let old = rig.shares("n1 n2 n7 n8");
            rig.unmount(STAND_INS).await;
            // No one master sees more of them than may be lost.
            for half in ["n3 n5", "n4 n6"] {
                rig.start(half).await;
                rig.settle().await;
                rig.stop("master").await;
                rig.start("master").await;
                rig.status().await;
            }
            rig.healthy().await;
            let notes = rig.admin.refresh().await.unwrap().notes.join("\n");
            assert!(notes.contains("n3, n4, n5, n6 came with empty"), "{notes}");
            assert!(rig.shares(ALL).is_superset(&old));

            if volumes_return {
                rig.mount("n3 n5").await;
                rig.settle().await;
                assert!(rig.shares(ALL).is_superset(&old));
                rig.mount("n4 n6").await;
                rig.settle().await;
            } else {
                let mut options = dmuss::admin::RepairOptions::default();
                options.erase_unknown = true;
                rig.admin.repair(options).await.unwrap();
                assert!(rig.shares(ALL).is_disjoint(&old));
                assert!(rig.admin.refresh().await.unwrap().owing_nodes.is_empty());
            }
            rig.healthy().await;
            assert_eq!(rig.get("alice/a").await.unwrap(), "hers");
            assert_eq!(rig.get("bob/b").await.unwrap(), "his");
        });
    }
}

#[test]
fn volumes_that_went_missing_one_after_another_come_back_one_after_another() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        rig.put("alice/a", "kept").await;
        for node in ["n1", "n2", "n3"] {
            rig.unmount(node).await;
            rig.start(node).await;
            assert_eq!(rig.healthy().await.warnings, [""; 0]);
        }
        assert!(rig.admin.refresh().await.unwrap().owing_nodes.is_empty());
        for node in ["n1", "n2", "n3"] {
            rig.mount(node).await;
            rig.healthy().await;
        }
        assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
    });
}
