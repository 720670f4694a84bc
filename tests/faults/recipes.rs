//! The recipes of the manual, with their commands taken from its pages.

use crate::clock::{eventually, ms};
use crate::files::{self, Damage};
use crate::recipe::{Recipe, rig};
use crate::rig::{ALL, APART};
use dmuss::ErrorKind;
use dmuss::admin::provision;
use std::time::{Duration, SystemTime};
use std::{fs, path::Path};

const FAILURES: &str = include_str!("../../docs/failures.md");
const BACKUP: &str = include_str!("../../docs/backup.md");

const SMALL: &str = "alice: n1 n2 n3 n4";

#[tokio::test]
async fn a_lost_host_and_an_expired_certificate() {
    let mut rig = rig(SMALL).await;
    rig.wipe("n1").await;
    Recipe::of(FAILURES, "A node's host is lost")
        .step(&rig)
        .await;
    rig.start("n1").await;
    rig.healthy().await;

    let (cluster, past) = (
        rig.root().join("cluster"),
        SystemTime::now() - Duration::from_secs(60),
    );
    provision::renew(cluster.join("users/alice"), &cluster, past).unwrap();
    assert_eq!(
        rig.get("alice/a").await.unwrap_err().kind(),
        ErrorKind::Denied
    );
    Recipe::of(FAILURES, "A certificate has expired")
        .step(&rig)
        .await;
    rig.stop("n2").await;
    assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
}

#[tokio::test]
async fn beginning_again_with_nothing() {
    let mut rig = rig(SMALL).await;
    rig.wipe("master n1 n2 n3 n4").await;
    Recipe::of(FAILURES, "The master waits for more nodes")
        .step(&rig)
        .await;
    rig.start("n1 n2 n3 n4 master").await;
    assert_eq!(rig.put("alice/a", "anew").await, 1);
}

#[tokio::test]
async fn choosing_between_histories() {
    let (mut rig, mut recipe) = (rig(SMALL).await, Recipe::of(FAILURES, "Histories disagree"));
    let copies = rig.back_up().await;
    rig.put("alice/a", "regretted").await;
    rig.restore("n1 n2 n3", &copies).await;
    rig.start("n1 n2 n3").await;
    recipe.step(&rig).await;
    assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
    assert_eq!(rig.healthy().await.nodes[3].unknown_shares, 1);
    recipe.step(&rig).await;
    assert!(rig.healthy().await.warnings.is_empty());
    assert_eq!(rig.shares("n4").len(), 1);
}

#[tokio::test]
async fn more_nodes_lost_than_the_policy_allows() {
    let (mut rig, mut recipe) = (
        rig(SMALL).await,
        Recipe::of(FAILURES, "More nodes are lost"),
    );
    let copies = rig.back_up().await;
    for has_copy in [true, false] {
        rig.wipe("n1 n2").await;
        rig.start("n1 n2").await;
        assert_eq!(
            rig.until("it is lost", |status| !status.lost.is_empty())
                .await
                .lost,
            ["alice/a"]
        );
        if has_copy {
            rig.restore("n1", &copies).await;
            rig.start("n1").await;
        }
        recipe.step(&rig).await;
        rig.healthy().await;
        let read = rig.get("alice/a").await.map_err(|error| error.kind());
        assert_eq!(
            read,
            if has_copy {
                Ok("kept".into())
            } else {
                Err(ErrorKind::NotFound)
            }
        );
    }
    assert_eq!(rig.put("alice/a", "again").await, 2);
}

#[tokio::test]
async fn refreshing_freeing_space_and_saving_without_a_master() {
    let mut rig = rig(SMALL).await;
    let before = rig.shares("n1");
    Recipe::of(FAILURES, "`audit` reports an exposure")
        .step(&rig)
        .await;
    assert!(rig.shares("n1").is_disjoint(&before));

    rig.put("alice/big", &"x".repeat(200_000)).await;
    Recipe::of(FAILURES, "Freeing space").step(&rig).await;
    assert!(files::bytes_in(&rig.data("n1").join("shares")) < 10_000);

    rig.stop("master").await;
    fs::remove_dir_all(rig.home("master")).unwrap();
    Recipe::of(FAILURES, "The master's folder is lost")
        .step(&rig)
        .await;
    assert_eq!(fs::read(rig.root().join("saved/alice/a")).unwrap(), b"kept");
}

#[tokio::test]
async fn undoing_a_change_that_is_held_up() {
    let mut rig = rig(SMALL).await;
    let target = rig.prepare("alice: n1 n2 n3 m4").await;
    // The damage shows only when the change reads the shares.
    for node in ["n1", "n2"] {
        files::under(&rig.data(node).join("shares"))
            .iter()
            .for_each(|path| Damage::Flip(0).strike(path));
    }
    rig.admin
        .apply(&target, Default::default())
        .await
        .unwrap_err();
    assert!(rig.status().await.applying);
    Recipe::of(FAILURES, "A change of topology is held up")
        .step(&rig)
        .await;
    let status = rig.status().await;
    assert!(
        !status.applying && !status.topology.contains("m4"),
        "{status:?}"
    );
}

#[tokio::test]
async fn backing_up_and_going_back() {
    let mut rig = rig(APART).await;
    rig.stop("master").await;
    Recipe::of(BACKUP, "Making a copy").step(&rig).await;
    rig.start("master").await;
    rig.admin.destroy("alice", "a").await.unwrap();
    rig.put("alice/later", "v").await;
    rig.apply(&APART.replace("n4,", "n4 n5,")).await;
    rig.get("alice/later").await.unwrap();
    rig.admin
        .revoke(rig.root().join("cluster/users/bob/cert.pem"))
        .await
        .unwrap();

    rig.stop(&format!("master {ALL}")).await;
    // The recipe must do without it, as a read-only folder has none.
    fs::remove_file(rig.home("master").join("last-known")).unwrap();
    let mut recipe = Recipe::of(BACKUP, "Going back to a copy");
    recipe.step(&rig).await;
    rig.start(&format!("{ALL} master")).await;
    // A held node serves its users, and must refuse the revoked ones before any choice is made.
    let is_refused = async || {
        rig.get("bob/b")
            .await
            .is_err_and(|error| error.kind() == ErrorKind::Denied)
    };
    assert!(eventually(ms(100), is_refused).await);
    recipe.step(&rig).await;
    assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
    assert_eq!(
        rig.get("alice/later").await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(
        rig.get("bob/b").await.unwrap_err().kind(),
        ErrorKind::Denied
    );
}

/// Each failure of the page that has no commands to run, and the test that does what it says.
const WITHOUT_COMMANDS: [(&str, &str); 17] = [
    (
        "A volume was not mounted",
        "volumes_that_went_missing_one_after_another_come_back_one_after_another",
    ),
    (
        "A node is down, hung or cut off",
        "writes_go_on_with_a_node_stopped_or_hung_and_heal_when_it_returns",
    ),
    (
        "A node is corrupt",
        "a_scrub_finds_corruption_and_the_master_mends_it_unasked",
    ),
    (
        "A node's disk is lost",
        "wiped_nodes_are_rebuilt_byte_for_byte",
    ),
    (
        "A node is restored from an old copy",
        "a_node_from_an_old_copy_hides_no_write_and_revives_no_secret",
    ),
    (
        "A node starts before its volume is mounted",
        "a_volume_that_is_mounted_under_a_running_node_is_not_written_over",
    ),
    (
        "A site is down, hung or cut off",
        "with_a_site_down_or_hung_writes_go_on_and_reads_are_fresh",
    ),
    (
        "A site's disks are lost",
        "a_wiped_site_is_rebuilt_and_a_dead_one_is_replaced",
    ),
    (
        "A node's disk is full",
        "full_nodes_refuse_puts_and_still_serve_reads_and_deletes",
    ),
    (
        "A node's fsync fails",
        "a_failed_fsync_is_never_acknowledged",
    ),
    (
        "A daemon is killed",
        "killing_a_node_in_put_commit_repair_and_erase_loses_nothing",
    ),
    (
        "The master is down",
        "killing_the_master_in_put_commit_repair_and_erase_loses_nothing",
    ),
    (
        "Two masters run at once",
        "two_masters_at_once_lose_no_acknowledged_write",
    ),
    (
        "The master's disk is full",
        "a_master_that_restarts_on_a_full_disk_still_deletes",
    ),
    (
        "The catalog is lost, damaged or old",
        "a_catalog_that_is_deleted_old_or_damaged_is_rebuilt",
    ),
    (
        "A clock is wrong",
        "a_wrong_clock_is_named_and_decides_nothing",
    ),
    (
        "A node refuses its data folder",
        "a_node_refuses_a_folder_that_is_anothers",
    ),
];

#[test]
fn every_recipe_has_a_test() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let sources = ["tests", "master/src"]
        .map(|folder| files::under(&project.join(folder)))
        .concat();
    let sources = sources
        .iter()
        .filter(|path| path.extension().is_some_and(|kind| kind == "rs"));
    let sources: String = sources
        .map(|path| fs::read_to_string(path).unwrap())
        .collect();
    let rows = FAILURES
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    let headings = [FAILURES, BACKUP]
        .into_iter()
        .flat_map(str::lines)
        .filter_map(|line| line.strip_prefix("## "));
    for failure in rows
        .chain(headings)
        .filter(|title| !["Failure", "What mends itself"].contains(title))
    {
        let is_tested = match WITHOUT_COMMANDS.iter().find(|(title, _)| *title == failure) {
            Some((_, test)) => sources.contains(&format!("fn {test}(")),
            None => {
                let mut uses = sources
                    .split("Recipe::of(")
                    .skip(1)
                    .filter_map(|rest| rest.split('"').nth(1));
                uses.any(|heading| heading.len() > 8 && failure.starts_with(heading))
            }
        };
        assert!(is_tested, "{failure}");
    }
}
