//! Listening sockets.

use dmuss_input::limits;
use dmuss_proto::{Error, ErrorKind, Result};
use std::net::ToSocketAddrs;
use tokio::net::{TcpListener, TcpStream};

/// Listens with a backlog that takes a crowd of readers arriving at once.
pub fn bind(address: &str) -> Result<std::net::TcpListener> {
    let listen = || {
        let listener =
            std::net::TcpListener::bind(&address.to_socket_addrs()?.collect::<Vec<_>>()[..])?;
        rustix::net::listen(&listener, dmuss_input::limits::MAX_HANDSHAKES as i32)?;
        std::io::Result::Ok(listener)
    };
    listen().map_err(|cause| {
        let remedy = "stop what uses that address, or give another with --listen";
        Error::new(
            ErrorKind::Io,
            format!("cannot listen on {address}: {cause}; {remedy}"),
        )
    })
}

pub fn adopt(listener: std::net::TcpListener) -> Result<TcpListener> {
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener)?)
}

/// The next connection. Errors, such as running out of descriptors, pass with time.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((tcp, _)) => return tcp,
            Err(_) => tokio::time::sleep(limits::ACCEPT_RETRY_TIME).await,
        }
    }
}
