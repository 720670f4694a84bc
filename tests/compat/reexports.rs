//! What one crate re-exports from another, which cargo-semver-checks cannot see. Compiling checks it.

use std::net::SocketAddr;

fn _errors_are_one_type(error: dmuss::Error, kind: dmuss::ErrorKind) {
    let _: (&dmuss_master::Error, dmuss_master::ErrorKind) = (&error, kind);
    let _: (&dmuss_storage_node::Error, dmuss_storage_node::ErrorKind) = (&error, kind);
    let _: (&dmuss::admin::Error, dmuss::admin::ErrorKind) = (&error, kind);
    let _: (&dmuss::user::Error, dmuss::user::ErrorKind) = (&error, kind);
}

fn _daemons_are_one_type(master: dmuss_master::Daemon, node: dmuss_storage_node::Daemon) {
    fn shareable(_: &(impl std::fmt::Debug + Send + Sync + Unpin + 'static)) {}
    fn spawnable(_: impl Future<Output = ()> + Send + 'static) {}

    let [first, second] = [master, node];
    shareable(&first);
    let _: SocketAddr = first.address();
    spawnable(first.shutdown());
    spawnable(second.abort());
}
