//! OpenBao with three Raft nodes on loopback: without TLS or an audit device, which both would slow it.

use crate::http::{Server, patiently};
use crate::process::Process;
use crate::{Bench, Result, data};
use dmuss::ports::Ports;
use serde_json::{Value, json};
use std::process::{Command, Stdio};

pub struct Bao {
    /// The leader.
    pub server: Server,
    _processes: Vec<Process>,
    _ports: Ports,
    _folder: tempfile::TempDir,
}

impl Bao {
    /// Holds these secrets, each with the value that goes with its name.
    pub fn start(bench: &Bench, names: &[String]) -> Result<Self> {
        let (mut ports, folder) = (Ports::default(), bench.scratch()?);
        let (mut processes, mut servers) = (Vec::new(), Vec::new());
        for node in ["a", "b", "c"] {
            let (address, raft) = (
                ports.address(node)?,
                ports.address(&format!("{node} raft"))?,
            );
            let path = folder.path().join(node);
            std::fs::create_dir(&path)?;
            let config = json!({
                "storage": {"raft": {"path": path, "node_id": node}},
                "listener": {"tcp": {"address": address, "cluster_address": raft, "tls_disable": true}},
                "api_addr": format!("http://{address}"),
                "cluster_addr": format!("https://{raft}"),
            });
            std::fs::write(path.join("config.json"), config.to_string())?;
            let mut command = Command::new(&bench.bao);
            command
                .args(["server", "-log-level=error", "-config"])
                .arg(path.join("config.json"));
            let started = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
            processes.push(started.map_err(|error| {
                format!("cannot run {}: {error}; give --bao", bench.bao.display())
            })?);
            servers.push(Server {
                address,
                token: String::new(),
            });
        }
        Ok(Self {
            server: bench.runtime.block_on(set_up(&servers, names))?,
            _processes: processes,
            _ports: ports,
            _folder: folder,
        })
    }

    /// Fails unless the leader still leads, as a follower could answer from a stale copy.
    pub fn check_leader(&self, bench: &Bench) -> Result {
        match bench
            .runtime
            .block_on(call(&self.server, "GET", "sys/leader", Value::Null))?["is_self"]
            == true
        {
            true => Ok(()),
            false => Err("OpenBao's leader has changed".into()),
        }
    }
}

async fn call(server: &Server, method: &str, path: &str, body: Value) -> Result<Value> {
    let body = if body.is_null() {
        String::new()
    } else {
        body.to_string()
    };
    let reply = patiently(async || server.connect().await?.ask(method, path, &body).await).await?;
    Ok(serde_json::from_str(&reply).unwrap_or_default())
}

async fn set_up(servers: &[Server], names: &[String]) -> Result<Server> {
    let keys = call(
        &servers[0],
        "PUT",
        "sys/init",
        json!({"secret_shares": 1, "secret_threshold": 1}),
    )
    .await?;
    let leader = Server {
        token: keys["root_token"].as_str().ok_or("no root token")?.into(),
        ..servers[0].clone()
    };
    let unseal = json!({"key": keys["keys"][0]});
    call(&leader, "PUT", "sys/unseal", unseal.clone()).await?;
    call(
        &leader,
        "POST",
        "sys/mounts/secret",
        json!({"type": "kv-v2"}),
    )
    .await?;
    for follower in &servers[1..] {
        let join = json!({"leader_api_addr": format!("http://{}", leader.address)});
        call(follower, "POST", "sys/storage/raft/join", join).await?;
        call(follower, "PUT", "sys/unseal", unseal.clone()).await?;
    }
    for name in names {
        let value = String::from_utf8(data::value_of(name))?;
        call(
            &leader,
            "POST",
            &format!("secret/data/{name}"),
            json!({"data": {"value": value}}),
        )
        .await?;
    }
    patiently(async || {
        let raft = call(
            &leader,
            "GET",
            "sys/storage/raft/configuration",
            Value::Null,
        )
        .await?;
        let members = raft["data"]["config"]["servers"]
            .as_array()
            .into_iter()
            .flatten();
        match members.filter(|member| member["voter"] == true).count() {
            3 => Ok(()),
            count => Err(format!("OpenBao has {count} voters").into()),
        }
    })
    .await?;
    Ok(leader)
}
