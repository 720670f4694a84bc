//! `compose`: a topology as a Compose file, whose networks are its access sets.

use super::output::{emit, say};
use dmuss_input::Topology;
use dmuss_proto::{Error, Result, folder::create_private_dir};
use std::path::Path;

/// Every daemon has an address of its own, so all use one port.
const PORT: u16 = 7400;

const HEADER: &str = r#"# Written by `dmuss compose`. Change the topology file and run that again, rather than edit this.
# It expects the image of deploy/Dockerfile, and the identity folders in ./cluster.
version: "3.9"

x-confined: &confined
  image: "${DMUSS_IMAGE:-dmuss}"
  # The owner of ./cluster, which no one else can read.
  user: "${DMUSS_USER:-65532:65532}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A name that is not on the container's own networks is asked of nobody.
  dns: [127.0.0.1]
  dns_search: ["."]
  environment:
    DMUSS_IDENTITY: /identity
    DMUSS_LOG_FORMAT: "${DMUSS_LOG_FORMAT:-text}"

x-daemon: &daemon
  <<: *confined
  restart: unless-stopped
  healthcheck:
    test: [CMD, /dmuss, health, /identity]
    interval: 10s
    timeout: 8s
    start_period: 30s

# A user is healthy while it can read its index. The prefix keeps names out of Docker's health log.
x-user: &user
  <<: *confined
  restart: unless-stopped
  command: [idle]
  healthcheck:
    test: [CMD, /dmuss, ls, .health-check]
    interval: 10s
    timeout: 30s
    start_period: 30s

# A user's sidecar. An application joins it with `network_mode: service:agent-NAME`, and finds the
# token in the volume `user-NAME`.
x-agent: &agent
  <<: *confined
  restart: unless-stopped
  command: [agent, --listen, "127.0.0.1:8200", --token-file, /files/.token]
  healthcheck:
    test: [CMD, /dmuss, health, /identity, --listen, "127.0.0.1:8200"]
    interval: 10s
    timeout: 30s
    start_period: 30s

# Started by `docker-compose run` alone.
x-tool: &tool
  <<: *confined
  profiles: [tools]
  # What it is given and prints is secret.
  logging: {driver: none}

# No way out, and no address for the host.
x-network: &network
  internal: true
  driver_opts:
    com.docker.network.bridge.inhibit_ipv4: "true"

services:
"#;

pub fn run(path: &Path, init: Option<&Path>) -> Result<()> {
    let topology = in_containers(Topology::read(path)?);
    dmuss_scheme::Planner::new(topology.access()?, topology.policy)
        .map_err(|error| Error::bad_input(error).context(path.display()))?;
    if let Some(dir) = init {
        dmuss::admin::provision::init(&topology.to_toml(), dir)?;
        // A volume cannot be mounted inside a read-only folder that lacks its mount point.
        create_private_dir(&dir.join("master/data"))?;
        for (name, _) in &topology.nodes {
            create_private_dir(&dir.join("nodes").join(name).join("data"))?;
        }
    }
    emit(render(&topology))
}

/// The same cluster, with the addresses that it has in containers.
fn in_containers(mut topology: Topology) -> Topology {
    if topology.masters.len() > 1 {
        say!("warning: standby masters need PostgreSQL, and are left out");
    }
    if topology.cluster.is_empty() {
        topology.cluster = "dmuss".into();
    }
    topology.masters = vec![format!("master:{PORT}")];
    for (name, address) in &mut topology.nodes {
        *address = format!("{}:{PORT}", label("node", name));
    }
    topology
}

/// A service's name, which is its host name too. A name that DNS would refuse, or would confuse
/// with another, is cut down and told apart by its hash.
fn label(role: &str, name: &str) -> String {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let whole = format!("{role}-{name}");
    if name.chars().all(plain) && !name.ends_with('-') && whole.len() <= 63 {
        return whole;
    }
    let lowercase = name.to_ascii_lowercase();
    let short: String = lowercase.chars().filter(|&c| plain(c)).take(32).collect();
    let hash = dmuss_proto::format::digest(name.as_bytes());
    format!("{role}_{short}_{}", hex::encode(&hash[..6]))
}

fn render(topology: &Topology) -> String {
    let mut file = File {
        text: HEADER.into(),
        volumes: Vec::new(),
    };
    file.daemon("master", "master", "master", &["admin", "shares"], None);
    for (name, _) in &topology.nodes {
        let readers = topology.users.iter().filter(|(_, set)| set.contains(name));
        let readers: Vec<_> = readers.map(|(user, _)| label("user", user)).collect();
        let networks: Vec<_> = ["shares"]
            .into_iter()
            .chain(readers.iter().map(String::as_str))
            .collect();
        let site = topology
            .sites
            .iter()
            .find(|(_, nodes)| nodes.contains(name));
        file.daemon(
            &label("node", name),
            "node",
            &format!("nodes/{name}"),
            &networks,
            site.map(|(site, _)| site.as_str()),
        );
    }
    for (name, _) in &topology.users {
        file.user(name);
    }
    for name in topology.admin_names() {
        let service = if name == "admin" {
            name.into()
        } else {
            label("admin", name)
        };
        file.tool(&service, &dmuss::admin::provision::admin_folder(name));
    }
    for (name, _) in &topology.writers {
        file.tool(&label("writer", name), &format!("writers/{name}"));
    }

    let File { mut text, volumes } = file;
    text += "networks:\n  admin: *network\n  shares: *network\n";
    for (name, _) in &topology.users {
        text += &format!("  {}: *network\n", label("user", name));
    }
    text += "\nvolumes:\n";
    for volume in volumes {
        text += &format!("  {volume}: {{}}\n");
    }
    text
}

/// The services so far, and the volumes that they use. Valid names need no escaping in YAML.
struct File {
    text: String,
    volumes: Vec<String>,
}

impl File {
    fn service(&mut self, name: &str, kind: &str, lines: &[String]) {
        let lines: String = lines.iter().map(|line| format!("    {line}\n")).collect();
        self.text += &format!("  {name}:\n    <<: *{kind}\n{lines}\n");
    }

    fn daemon(
        &mut self,
        name: &str,
        command: &str,
        folder: &str,
        networks: &[&str],
        site: Option<&str>,
    ) {
        // The master writes `last-known` there, and a new signing key.
        let mode = if command == "master" { "rw" } else { "ro" };
        let mut lines = vec![
            format!("command: [{command}, /identity]"),
            format!(r#"volumes: ["./cluster/{folder}:/identity:{mode}", "{name}:/identity/data"]"#),
            format!("networks: [{}]", networks.join(", ")),
        ];
        lines.extend(site.map(|site| format!(r#"labels: {{dmuss.site: "{site}"}}"#)));
        self.service(name, "daemon", &lines);
        self.volumes.push(name.into());
    }

    /// Its identity folder is writable, as it remembers the newest roster there.
    fn user(&mut self, user: &str) {
        let name = &label("user", user);
        let lines = [
            format!(r#"volumes: ["./cluster/users/{user}:/identity", "{name}:/files"]"#),
            format!("networks: [{name}]"),
        ];
        self.service(name, "user", &lines);
        self.service(&label("agent", user), "agent", &lines);
        self.volumes.push(name.into());
    }

    fn tool(&mut self, name: &str, folder: &str) {
        let lines = [
            format!(r#"volumes: ["./cluster/{folder}:/identity:ro"]"#),
            "networks: [admin]".into(),
        ];
        self.service(name, "tool", &lines);
    }
}
