//! Where the agent listens: on TCP, or on a Unix socket.

use dmuss_input::limits::{ACCEPT_RETRY_TIME, AGENT_REPLY_TIME};
use dmuss_proto::{Error, ErrorKind, Result};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub enum Address {
    /// A name is resolved once, so that what is bound is what was judged.
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let parsed = match text.strip_prefix("unix:") {
            // Vault's clients write `unix:///run/agent.sock`.
            Some(path) => Some(path.strip_prefix("//").unwrap_or(path))
                .filter(|path| !path.is_empty())
                .map(|path| Self::Unix(path.into())),
            None => {
                let found = text.to_socket_addrs().into_iter().flatten();
                found.min_by_key(SocketAddr::is_ipv6).map(Self::Tcp)
            }
        };
        parsed.ok_or_else(|| {
            Error::bad_input(format!(
                "{text:?} is no address to listen on; give HOST:PORT, such as 127.0.0.1:8200, or unix:PATH"
            ))
        })
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }

    pub fn bind(&self) -> Result<Listener> {
        Ok(match self {
            Self::Tcp(address) => Listener::Tcp(dmuss_daemon::adopt(dmuss_daemon::bind(
                &address.to_string(),
            )?)?),
            Self::Unix(path) => Listener::Unix(bind_unix(path)?, path.clone()),
        })
    }
}

/// Replaces the socket of an agent that was killed, and nothing else.
fn bind_unix(path: &Path) -> Result<UnixListener> {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|found| found.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
        std::fs::remove_file(path).map_err(Error::file("remove", path))?;
    }
    UnixListener::bind(path).map_err(|cause| {
        let remedy = "give --listen a short path in a folder that exists, at which there is no file or other agent";
        Error::new(ErrorKind::Io, format!("cannot listen on {}: {cause}; {remedy}", path.display()))
    })
}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub fn url(&self, has_tls: bool) -> String {
        let scheme = if has_tls { "https" } else { "http" };
        match self {
            Self::Tcp(tcp) => tcp
                .local_addr()
                .map_or(String::new(), |address| format!("{scheme}://{address}")),
            Self::Unix(_, path) => format!("unix://{}", path.display()),
        }
    }

    /// The next connection. Errors, such as running out of descriptors, pass with time.
    pub async fn accept(&self) -> Box<dyn Stream> {
        loop {
            match self {
                Self::Tcp(listener) => {
                    if let Ok((tcp, _)) = listener.accept().await {
                        tcp.set_nodelay(true).ok();
                        return Box::new(tcp);
                    }
                }
                Self::Unix(listener, _) => {
                    if let Ok((stream, _)) = listener.accept().await {
                        return Box::new(stream);
                    }
                }
            }
            tokio::time::sleep(ACCEPT_RETRY_TIME).await;
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            std::fs::remove_file(path).ok();
        }
    }
}

/// Asks an agent that listens without TLS whether it can read.
pub async fn check_health(listen: &str) -> Result<()> {
    let address = Address::parse(listen)?;
    let ask = async {
        let mut stream: Box<dyn Stream> = match &address {
            Address::Tcp(address) => Box::new(TcpStream::connect(address).await?),
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
        };
        stream
            .write_all(b"HEAD /v1/sys/health HTTP/1.1\r\nHost: localhost\r\n\r\n")
            .await?;
        let mut line = [0; 12];
        stream.read_exact(&mut line).await.map(|_| line)
    };
    let answer = tokio::time::timeout(AGENT_REPLY_TIME, ask).await;
    let unreachable = |cause: &dyn std::fmt::Display| {
        Error::no_master(format!("cannot reach an agent at {listen}: {cause}"))
    };
    match &answer
        .unwrap_or_else(|late| Err(late.into()))
        .map_err(|cause| unreachable(&cause))?
    {
        b"HTTP/1.1 200" => Ok(()),
        b"HTTP/1.1 503" => Err(Error::too_few_nodes(
            "the agent runs, but cannot read; its log says why",
        )),
        _ => Err(unreachable(
            &"it does not answer as an agent without TLS does",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_sockets_are_local() {
        for (text, is_local) in [
            ("127.0.0.1:1", true),
            (" 127.9.9.9:1 ", true),
            ("[::1]:1", true),
            ("unix:/run/a", true),
            ("0.0.0.0:1", false),
            ("[::]:1", false),
            ("192.0.2.1:1", false),
        ] {
            assert_eq!(Address::parse(text).unwrap().is_local(), is_local, "{text}");
        }
        assert!(
            ["8200", "unix:", ""]
                .iter()
                .all(|text| Address::parse(text).is_err())
        );
    }

    #[tokio::test]
    async fn only_a_dead_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (socket, file) = (folder.path().join("socket"), folder.path().join("file"));
        let first = bind_unix(&socket).unwrap();
        assert!(bind_unix(&socket).is_err());
        drop(first);
        assert!(bind_unix(&socket).is_ok());
        std::fs::write(&file, "kept").unwrap();
        assert!(bind_unix(&file).is_err() && file.is_file());
    }
}
