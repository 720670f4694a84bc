use dmuss_input::Topology;
use dmuss_input::limits::{MAX_CLUSTER_USERS, MAX_MASTERS, MAX_USERS};

use crate::support::refused;

fn topology(users: usize, masters: usize) -> dmuss_input::Result<Topology> {
    let standby = Vec::from_iter((1..masters).map(|at| format!("m{at}:1")));
    let users = String::from_iter((0..users).map(|at| format!("u{at} = ['n']\n")));
    let text = format!(
        "cluster = 'c'\n[master]\naddress = 'm:1'\nstandby = {standby:?}\n[nodes]\nn = 'n:1'\n[users]\n{users}"
    );
    Topology::parse(&text, "app")
}

#[test]
fn the_limits_on_users_and_masters_can_be_reached_and_not_passed() {
    let largest = topology(MAX_USERS, MAX_MASTERS).unwrap();
    assert_eq!(
        (largest.users.len(), largest.masters.len()),
        (MAX_USERS, MAX_MASTERS)
    );
    refused(topology(MAX_USERS + 1, 1), &["65536"]);
    refused(topology(1, MAX_MASTERS + 1), &["more than 64 masters"]);

    // A cluster that is larger already can still be changed.
    let mut over = largest;
    over.users.truncate(MAX_CLUSTER_USERS + 1);
    refused(
        over.check_user_count(MAX_CLUSTER_USERS),
        &["at most 16384 users"],
    );
    over.check_user_count(MAX_CLUSTER_USERS + 1).unwrap();
    over.users.pop();
    over.check_user_count(0).unwrap();
}
