//! dmuss is a secret store built on distributed multi-user secret sharing.
//!
//! This crate is the `dmuss` command, and [`Cluster`] for tests. Programs that only read depend on
//! `dmuss-user-client`, and those that write on `dmuss-admin-client`.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), dmuss::Error> {
//! let cluster = dmuss::Cluster::start(dmuss::RESILIENT).await?;
//! cluster.admin()?.put("alice", "token", "s3cret").await?;
//! assert_eq!(*cluster.user("alice")?.get("token").await?, *b"s3cret");
//! # Ok(())
//! # }
//! ```

mod cluster;
#[doc(hidden)]
pub mod ports;

pub use cluster::Cluster;
pub use dmuss_admin_client as admin;
pub use dmuss_proto::{Error, ErrorKind};
pub use dmuss_user_client as user;

/// The paper's topology and policy: eight nodes, and the users alice, bob, carol and dave.
///
/// Unlike `topologies/paper-example.toml` it has no `[store]`, so that a program can append its own.
pub const PAPER_EXAMPLE: &str = include_str!("samples/paper-example.toml");

/// The same nodes and users under the default policy, which tolerates one bad node.
///
/// Unlike `topologies/resilient.toml` it has no `[store]`, so that a program can append its own.
pub const RESILIENT: &str = include_str!("samples/resilient.toml");
