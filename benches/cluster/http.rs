//! A client of Vault's API that costs little, as it shares the cores with what it measures.

use crate::{Result, bare};
use futures_util::future::try_join_all;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Server {
    pub address: SocketAddr,
    pub token: String,
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    token: String,
}

impl Server {
    pub async fn connect(&self) -> Result<Connection> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        Ok(Connection {
            stream: BufReader::new(tcp),
            token: self.token.clone(),
        })
    }

    /// Reads a second from so many connections, each of which asks again as soon as it has an
    /// answer. They go through the `names`, and check every value.
    pub fn reads(&self, connections: usize, names: &[String], time: Duration) -> Result<f64> {
        bare::one_thread()?.block_on(async {
            let connections = try_join_all((0..connections).map(|_| self.connect())).await?;
            let started = Instant::now();
            let read = async |(first, mut connection): (usize, Connection)| {
                let mut count = 0;
                while started.elapsed() < time {
                    connection
                        .read(&names[(first + count) % names.len()])
                        .await?;
                    count += 1;
                }
                Result::<usize>::Ok(count)
            };
            let counts = try_join_all(connections.into_iter().enumerate().map(read)).await?;
            Ok(counts.iter().sum::<usize>() as f64 / started.elapsed().as_secs_f64())
        })
    }
}

impl Connection {
    /// Checks that a secret has the value that goes with its name.
    pub async fn read(&mut self, name: &str) -> Result {
        let body = self.ask("GET", &format!("secret/data/{name}"), "").await?;
        match body.contains(str::from_utf8(&crate::data::value_of(name))?) {
            true => Ok(()),
            false => Err("wrong bytes came back".into()),
        }
    }

    /// The body of a success, which must state its length.
    pub async fn ask(&mut self, method: &str, path: &str, body: &str) -> Result<String> {
        let request = format!(
            "{method} /v1/{path} HTTP/1.1\r\nHost: localhost\r\nX-Vault-Token: {}\r\nContent-Length: {}\r\n\r\n{body}",
            self.token,
            body.len()
        );
        self.stream.write_all(request.as_bytes()).await?;
        let mut head = String::new();
        while self.stream.read_line(&mut head).await? > 2 {}
        let length = head.lines().find_map(|line| {
            let (name, value) = line.split_once(": ")?;
            name.eq_ignore_ascii_case("content-length")
                .then(|| value.parse().ok())?
        });
        let mut body = vec![0; length.unwrap_or(0)];
        self.stream.read_exact(&mut body).await?;
        match String::from_utf8(body)? {
            body if head.starts_with("HTTP/1.1 2") => Ok(body),
            body => Err(format!(
                "{method} {path}: {} {body}",
                head.lines().next().unwrap_or("no answer")
            )
            .into()),
        }
    }
}

/// Tries something until it works, for a minute at most.
pub async fn patiently<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt().await {
            Err(_) if started.elapsed() < Duration::from_secs(60) => {
                tokio::time::sleep(Duration::from_millis(200)).await
            }
            outcome => return outcome,
        }
    }
}
