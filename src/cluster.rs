//! A whole cluster inside one process.

use crate::admin::{self, ApplyOptions, Outcome, provision};
use crate::{ports::Ports, user};
use dmuss_daemon::{Daemon, bind};
use dmuss_input::{Topology, limits};
use dmuss_proto::{Error, Result, config::Config, timing::Timing};
use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

/// A master and its nodes on the current tokio runtime, with real TLS on free loopback ports and
/// real files in a temporary folder. Dropping it stops them and removes the folder.
#[derive(Debug)]
pub struct Cluster {
    master: Option<Daemon>,
    nodes: BTreeMap<String, Daemon>,
    ports: Ports,
    timing: Timing,
    folder: tempfile::TempDir,
}

impl Cluster {
    /// Starts the cluster of a topology file's text, whose addresses are ignored. Returns once it
    /// is healthy.
    pub async fn start(topology: &str) -> Result<Self> {
        Self::start_with(topology, Timing::default()).await
    }

    #[doc(hidden)]
    pub async fn start_with(topology: &str, timing: Timing) -> Result<Self> {
        let mut cluster = Self {
            master: None,
            nodes: BTreeMap::new(),
            ports: Ports::default(),
            timing,
            folder: tempfile::tempdir()?,
        };
        let topology = cluster.ports.localize(topology)?;
        provision::init(&topology, cluster.folder())?;
        cluster.start_nodes(&topology).await?;
        cluster.start_master().await?;
        cluster.wait_healthy().await?;
        Ok(cluster)
    }

    /// The folder that `dmuss init` would have written.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// A new client with the identity of `admin`, or if there is none, of the first other admin.
    pub fn admin(&self) -> Result<admin::Client> {
        admin::Client::open_with(&self.admin_folder(), self.timing)
    }

    /// A new client with a user's identity.
    pub fn user(&self, name: &str) -> Result<user::Client> {
        user::Client::open_with(&self.folder().join("users").join(name), self.timing)
    }

    /// Waits, for up to a minute, until every node is up and nothing awaits repair.
    pub async fn wait_healthy(&self) -> Result<()> {
        let status = self
            .admin()?
            .wait_healthy(limits::LOCAL_HEALTHY_TIME)
            .await?;
        if status.healthy {
            return Ok(());
        }
        let ailing = status
            .nodes
            .iter()
            .filter(|node| !node.up || node.missing_shares > 0);
        let lines: String = ailing
            .map(|node| {
                format!(
                    "\n  {}: {}",
                    node.name,
                    node.problem.as_deref().unwrap_or("lacks shares")
                )
            })
            .collect();
        Err(Error::too_few_nodes(format!(
            "the cluster did not become healthy{lines}"
        )))
    }

    /// Stops the master abruptly, if it is running.
    pub async fn stop_master(&mut self) {
        if let Some(master) = self.master.take() {
            master.abort().await;
        }
    }

    /// Starts the master again, at the same address.
    pub async fn start_master(&mut self) -> Result<()> {
        self.stop_master().await;
        let (folder, listener) = self.listen("master")?;
        let mut options = dmuss_master::Options::default();
        options.timing = self.timing;
        self.master = Some(dmuss_master::start(folder, listener, options).await?);
        Ok(())
    }

    /// Stops a node abruptly, if it is running.
    pub async fn stop_node(&mut self, name: &str) {
        if let Some(node) = self.nodes.remove(name) {
            node.abort().await;
        }
    }

    /// Starts a node again, at the same address.
    pub async fn start_node(&mut self, name: &str) -> Result<()> {
        self.start_node_with(name, Default::default()).await
    }

    #[doc(hidden)]
    pub async fn start_node_with(
        &mut self,
        name: &str,
        mut options: dmuss_storage_node::Options,
    ) -> Result<()> {
        self.stop_node(name).await;
        let (folder, listener) = self.listen(&format!("nodes/{name}"))?;
        options.timing = self.timing;
        self.nodes.insert(
            name.into(),
            dmuss_storage_node::start(folder, listener, options).await?,
        );
        Ok(())
    }

    /// Changes to another topology: issues the new identities, starts the new nodes, and applies it.
    pub async fn apply(&mut self, topology: &str, options: ApplyOptions) -> Result<Outcome> {
        let (admin, target) = (self.admin()?, self.ports.localize(topology)?);
        if !options.dry_run {
            let (status, own) = (admin.status().await?, self.admin_folder());
            let under_way = status.target.as_deref();
            for folder in
                provision::extend_during(&status.topology, under_way, &target, &own, self.folder())?
            {
                let config = Config::read(&folder)?;
                if config.listen.is_some() {
                    self.start_node(&config.name).await?;
                }
            }
        }
        admin.apply(&target, options).await
    }

    fn admin_folder(&self) -> PathBuf {
        // The master's is listed first, and then the admins'.
        provision::folders(self.folder())
            .into_iter()
            .nth(1)
            .unwrap_or_default()
    }

    async fn start_nodes(&mut self, topology: &str) -> Result<()> {
        for (name, _) in Topology::parse(topology, "the topology")?.nodes {
            self.start_node(&name).await?;
        }
        Ok(())
    }

    fn listen(&self, identity: &str) -> Result<(PathBuf, TcpListener)> {
        let folder = self.folder().join(identity);
        let listener = bind(&Config::read(&folder)?.listen.unwrap_or_default())?;
        Ok((folder, listener))
    }
}
