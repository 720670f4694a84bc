//! Health, reflection, metrics and logs, as an operator's tools see them.

use crate::support::{Processes, checkout, dmuss, until};
use prost::Message;
use rustix::process::Signal;
use std::{collections::BTreeSet, fs};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_client};

const NAME: &str = "telltale-name";
const VALUE: &str = "telltale-value";

#[tokio::test]
async fn health_tells_a_running_daemon_from_a_serving_one_and_a_stopped_one() {
    let mut cluster = Processes::nodes(1);
    let alice_nodes = ["nodes/n1", "nodes/n6", "nodes/n7", "nodes/n8"];
    alice_nodes.iter().for_each(|node| cluster.kill(node));
    cluster.start("master", None);
    until("the master runs, but waits for nodes", async || {
        cluster.serves("master", "dmuss.v1.Admin").await == Some(false)
    })
    .await;
    assert_eq!(cluster.serves("master", "").await, Some(true));
    let health = |cluster: &Processes, daemon| {
        let output = dmuss().arg("health").arg(cluster.path(daemon)).output();
        output.unwrap().status.code()
    };
    until("`health` passes", async || {
        health(&cluster, "master") == Some(0)
    })
    .await;
    assert_eq!(health(&cluster, "nodes/n1"), Some(4));

    alice_nodes
        .iter()
        .for_each(|node| cluster.start(node, None));
    cluster.wait_healthy().await;
    until("`health` passes", async || {
        health(&cluster, "nodes/n1") == Some(0)
    })
    .await;
    assert_eq!(cluster.serves("master", "dmuss.v1.Admin").await, Some(true));
    assert_eq!(
        cluster.serves("nodes/n1", "dmuss.v1.Node").await,
        Some(true)
    );
}

#[tokio::test]
async fn a_health_watch_hears_of_a_shutdown_and_is_ended_by_it() {
    let cluster = Processes::on_sqlite().await;
    for (daemon, service) in [("master", "dmuss.v1.Admin"), ("nodes/n1", "dmuss.v1.Node")] {
        let mut watches = Vec::new();
        for service in [String::new(), service.into()] {
            let mut health = HealthClient::new(cluster.channel("admin", daemon));
            let mut watch = health
                .watch(HealthCheckRequest { service })
                .await
                .unwrap()
                .into_inner();
            while watch.message().await.unwrap().unwrap().status() != ServingStatus::Serving {}
            watches.push(watch);
        }
        cluster.signal(daemon, Signal::TERM);
        for mut watch in watches {
            let news = watch.message().await.unwrap().unwrap();
            assert_eq!(news.status(), ServingStatus::NotServing);
            // Had the daemon waited out its time for draining, the connection would just break.
            let end = watch.message().await.unwrap_err();
            assert_eq!(end.message(), "the daemon is stopping");
        }
    }
}

#[tokio::test]
async fn reflection_lists_and_describes_each_daemons_service() {
    let cluster = Processes::on_sqlite().await;
    for (daemon, service, file) in [
        ("master", "dmuss.v1.Admin", "dmuss/v1/admin.proto"),
        ("nodes/n1", "dmuss.v1.Node", "dmuss/v1/node.proto"),
    ] {
        let requests = [
            MessageRequest::ListServices(String::new()),
            MessageRequest::FileContainingSymbol(service.into()),
        ]
        .map(|request| ServerReflectionRequest {
            message_request: Some(request),
            ..Default::default()
        });
        let channel = cluster.channel("admin", daemon);
        let mut client = server_reflection_client::ServerReflectionClient::new(channel);
        let replies = client.server_reflection_info(futures_util::stream::iter(requests));
        let mut replies = replies.await.unwrap().into_inner();
        let mut next = async || replies.message().await.unwrap().unwrap().message_response;

        let Some(MessageResponse::ListServicesResponse(list)) = next().await else {
            panic!("{daemon} lists no services");
        };
        let names: BTreeSet<_> = list.service.iter().map(|s| s.name.as_str()).collect();
        assert_eq!(names, [service, "grpc.health.v1.Health"].into());
        let Some(MessageResponse::FileDescriptorResponse(found)) = next().await else {
            panic!("{daemon} does not describe {service}");
        };
        // A file's name is its first field, as is the one field of a string wrapper.
        assert_eq!(
            String::decode(&found.file_descriptor_proto[0][..]).unwrap(),
            file
        );
    }
}

/// The value of one series; NaN, which fails every comparison, if the page lacks it.
fn sample(page: &str, series: &str) -> f64 {
    let mut lines = page.lines();
    let value = lines.find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.map_or(f64::NAN, |value| value.parse().unwrap())
}

/// The names of our metrics in a text, without the suffixes of a histogram's series.
fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.starts_with("dmuss_"));
    names
        .map(|name| {
            let suffixes = ["_bucket", "_sum", "_count", "_total"];
            let stem = suffixes.iter().find_map(|suffix| name.strip_suffix(suffix));
            stem.unwrap_or(name)
        })
        .collect()
}

#[tokio::test]
async fn metrics_follow_the_cluster_and_name_no_secret() {
    let mut cluster = Processes::on_sqlite().await;
    let value = VALUE.repeat(1000);
    cluster.admin().put("alice", NAME, &value).await.unwrap();
    cluster.user("alice").get(NAME).await.unwrap();
    until("the master counts the placement", async || {
        let page = cluster.metrics("master").await;
        sample(&page, "dmuss_stored_over_bound_ratio") >= 1.0
            && sample(&page, "dmuss_repair_backlog") == 0.0
    })
    .await;
    let (master, node) = (
        cluster.metrics("master").await,
        cluster.metrics("nodes/n1").await,
    );
    let writes = r#"dmuss_requests_total{method="Write",outcome="ok"}"#;
    assert_eq!(sample(&master, writes), 1.0, "{master}");
    let latency = r#"dmuss_request_duration_seconds_sum{method="Write"}"#;
    assert!(sample(&master, latency) > 0.0);
    assert!(sample(&master, "dmuss_received_bytes_total") > value.len() as f64);
    assert!(sample(&node, "dmuss_node_stored_bytes") > 0.0, "{node}");
    let now = dmuss_proto::timing::now().as_secs_f64();
    for page in [&master, &node] {
        assert!(sample(page, "dmuss_certificate_expiry_timestamp_seconds") > now);
        assert!(
            !page.contains("telltale") && !page.contains("alice"),
            "{page}"
        );
    }

    // A rule on a misspelt metric would never fire.
    let served = &metric_names(&master) | &metric_names(&node);
    let read = |path| fs::read_to_string(checkout(path)).unwrap();
    let rules = read("deploy/prometheus/alerts.yml");
    assert_eq!(&metric_names(&rules) - &served, BTreeSet::new());
    assert_eq!(metric_names(&read("docs/monitoring.md")), served);

    cluster.kill("nodes/n1");
    until("the master reports the loss", async || {
        let page = cluster.metrics("master").await;
        sample(&page, r#"dmuss_node_up{node="n1"}"#) == 0.0
            && sample(&page, r#"dmuss_node_up{node="n2"}"#) == 1.0
            && sample(&page, "dmuss_degraded_placements") >= 1.0
            && sample(&page, "dmuss_repair_backlog") >= 1.0
    })
    .await;
}

#[tokio::test]
async fn every_series_that_an_alert_uses_exists_before_its_first_event() {
    let mut cluster = Processes::on_sqlite().await;
    until("the master publishes its nodes", async || {
        cluster.metrics("master").await.contains("dmuss_node_up{")
    })
    .await;
    let (master, node) = (
        cluster.metrics("master").await,
        cluster.metrics("nodes/n1").await,
    );
    let rules = fs::read_to_string(checkout("deploy/prometheus/alerts.yml")).unwrap();
    let selectors: Vec<_> = rules
        .split([' ', '(', ')', '[', '\n'])
        .filter(|word| word.starts_with("dmuss_"))
        .collect();
    assert!(selectors.len() >= 9, "{selectors:?}");
    for selector in selectors {
        let (name, label) = selector
            .trim_end_matches('}')
            .split_once('{')
            .unwrap_or((selector, ""));
        let mut series = master.lines().chain(node.lines());
        assert!(
            series.any(|line| line.starts_with(name) && line.contains(label)),
            "{selector}"
        );
    }
    for (page, method) in [(&master, "Write"), (&node, "Read"), (&node, "Unknown")] {
        for outcome in ["denied", "failed"] {
            let series =
                format!(r#"dmuss_requests_total{{method="{method}",outcome="{outcome}"}}"#);
            assert_eq!(sample(page, &series), 0.0, "{series}");
        }
    }
}

#[tokio::test]
async fn a_request_id_follows_a_put_from_the_master_to_its_nodes() {
    let cluster = Processes::on_sqlite().await;
    cluster.admin().put("alice", NAME, VALUE).await.unwrap();
    let calls = |daemon: &str, file, action: &str| {
        let mut lines = cluster.lines(daemon, file);
        lines.retain(|line| line["action"] == action);
        lines
    };
    until("the master logs the put", async || {
        !calls("master", "log", "Write").is_empty()
    })
    .await;
    let id = calls("master", "log", "Write")[0]["request_id"].clone();
    assert_eq!(id.as_str().unwrap().len(), 32);
    let audited = &calls("master", "audit.jsonl", "Write")[0];
    assert!(audited["request_id"] == id && audited["targets"].to_string().contains(NAME));

    // The master may go on without one slow node, and repair it under no request id.
    let nodes = ["nodes/n1", "nodes/n6", "nodes/n7", "nodes/n8"];
    for action in ["Stage", "Announce"] {
        let logged = |node: &&&str| {
            let lines = calls(node, "log", action);
            lines.iter().any(|line| line["request_id"] == id)
        };
        until(
            &format!("alice's nodes log {action} with the id"),
            async || nodes.iter().filter(logged).count() >= 3,
        )
        .await;
    }
    let text = |daemon, file| serde_json::to_string(&cluster.lines(daemon, file)).unwrap();
    assert!(!text("master", "log").contains("telltale"));
    assert!(!text("master", "audit.jsonl").contains(VALUE));
    for node in nodes {
        assert!(!(text(node, "log") + &text(node, "audit.jsonl")).contains("telltale"));
    }
}
