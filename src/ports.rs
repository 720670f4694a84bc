//! Free loopback ports for a throwaway cluster.

use dmuss_input::Topology;
use dmuss_proto::Result;
use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use tokio::net::TcpSocket;

/// Ports that stay reserved while their daemons come and go.
///
/// A socket that is bound but not listening refuses connections, keeps the kernel from handing its
/// port to anyone else, and on Linux still lets a daemon listen there.
#[derive(Debug, Default)]
pub struct Ports(HashMap<String, (SocketAddr, Option<TcpSocket>)>);

impl Ports {
    /// The address for `name`, the same each time.
    pub fn address(&mut self, name: &str) -> Result<SocketAddr> {
        if let Some((address, _)) = self.0.get(name) {
            return Ok(*address);
        }
        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        socket.set_reuseaddr(true)?;
        let address = socket.local_addr()?;
        self.0.insert(
            name.into(),
            (address, cfg!(target_os = "linux").then_some(socket)),
        );
        Ok(address)
    }

    /// The text of a topology file, with every address replaced by one of these.
    pub fn localize(&mut self, topology: &str) -> Result<String> {
        let mut topology = Topology::parse(topology, "the topology")?;
        let masters = 0..topology.masters.len().max(1);
        topology.masters = masters
            .map(|i| Ok(self.address(&format!("master/{i}"))?.to_string()))
            .collect::<Result<_>>()?;
        for (name, address) in &mut topology.nodes {
            *address = self.address(name)?.to_string();
        }
        Ok(topology.to_toml())
    }
}
