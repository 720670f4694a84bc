//! The baselines: processes that move bytes over tonic and mutual TLS, and do nothing else.
//!
//! They have the product's certificates, cipher, socket settings and HTTP/2 windows. They code
//! nothing, sign nothing, keep no catalog and no log, and never hand work to another thread. Each
//! share byte is hashed once with BLAKE3, where dmuss hashes it: on the master, or by the reader.

use crate::Result;
use bytes::{Buf, BufMut, Bytes};
use dmuss_input::{Topology, limits};
use dmuss_proto::{certificate::Role, channel::Channel, identity::Identity, socket::Socket};
use dmuss_storage_node::{disk, writeback::Writeback};
use futures_util::future::{BoxFuture, FutureExt, try_join_all};
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper_util::rt::{TokioExecutor, TokioIo};
use std::io::Write;
use std::{fs::File, hint::black_box, path::Path, process::Command, sync::Arc};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Request, Response, Status, Streaming};

/// The first argument of this program when it is a baseline's process.
pub const COMMAND: &str = "bare";
/// The one file in a bare node's folder.
pub const SHARE: &str = "share";

const MESSAGE_BYTES: usize = 256 << 10;
const PATH: &str = "/bare/Stream";

pub fn command(job: &str, identity: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([COMMAND, job]).arg(identity);
    Ok(command)
}

pub fn list(numbers: &[u64]) -> String {
    Vec::from_iter(numbers.iter().map(u64::to_string)).join(",")
}

pub fn one_thread() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

pub fn main(arguments: &[String]) -> Result {
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["serve", folder] => serve(folder.as_ref()),
        ["call", folder] => one_thread()?.block_on(call_all(&own_nodes(folder.as_ref())?)),
        ["put", folder, shares, ref files @ ..] => {
            one_thread()?.block_on(put(folder.as_ref(), shares, files))
        }
        ["get", folder, bytes, ref nodes @ ..] => {
            Runtime::new()?.block_on(get(folder.as_ref(), bytes.parse()?, nodes))
        }
        _ => Err("unknown job".into()),
    }
}

fn channel(identity: &Arc<Identity>, role: Role, name: &str, address: &str) -> Channel {
    Channel::new(identity, role, name, address, limits::STALL_TIME)
}

pub fn own_nodes(folder: &Path) -> Result<Vec<Channel>> {
    let identity = Identity::open(folder, &[Role::User])?;
    let nodes = identity.config.nodes.iter();
    let nodes = nodes.map(|(name, address)| channel(&identity, Role::Node, name, address));
    Ok(nodes.collect())
}

/// An empty call to each of these real nodes, in parallel.
pub async fn call_all(nodes: &[Channel]) -> Result {
    try_join_all(nodes.iter().map(Channel::check_health)).await?;
    Ok(())
}

/// Messages that are their own bytes.
struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, item: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&item);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }
}

type Messages = BoxStream<'static, Bytes>;

async fn call(channel: Channel, messages: Messages) -> Result<Streaming<Bytes>, Status> {
    let path = http::uri::PathAndQuery::from_static(PATH);
    let mut client = tonic::client::Grpc::new(channel);
    let reply = client.streaming(Request::new(messages), path, Raw).await?;
    Ok(reply.into_inner())
}

/// Sends messages, and waits until the other end is done with them.
async fn send(channel: Channel, messages: Messages) -> Result<(), Status> {
    call(channel, messages).await?.message().await.map(drop)
}

/// A failed read ends it early, which the receiver's count shows.
fn contents(file: File) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        let mut message = Vec::with_capacity(MESSAGE_BYTES);
        let count = rustix::io::read(&file, rustix::buffer::spare_capacity(&mut message)).ok()?;
        (count > 0).then(|| message.into())
    })
}

/// The first message says how many bytes there are, and then how many each node gets.
async fn put(folder: &Path, shares: &str, paths: &[&str]) -> Result {
    let identity = Identity::open(folder, &[Role::Admin])?;
    let master = channel(&identity, Role::Master, "", &identity.config.masters[0]);
    let (mut files, mut bytes) = (Vec::new(), 0);
    for path in paths {
        files.push(File::open(path)?);
        bytes += std::fs::metadata(path)?.len();
    }
    let header = Bytes::from(format!("{bytes},{shares}"));
    let messages = std::iter::once(header).chain(files.into_iter().flat_map(contents));
    Ok(send(master, stream::iter(messages).boxed()).await?)
}

async fn get(folder: &Path, bytes: u64, nodes: &[&str]) -> Result {
    let identity = Identity::open(folder, &[Role::User])?;
    let fetch = |&name: &&str| {
        let node = channel(&identity, Role::Node, name, &identity.config.nodes[name]);
        tokio::spawn(async move {
            let mut share = call(node, stream::empty().boxed()).await?;
            let mut count = 0;
            while let Some(message) = share.message().await? {
                black_box(blake3::hash(&message));
                count += message.len() as u64;
            }
            Ok::<_, Status>(count)
        })
    };
    for count in try_join_all(nodes.iter().map(fetch)).await? {
        if count? != bytes {
            return Err("a share came with the wrong length".into());
        }
    }
    Ok(())
}

fn serve(folder: &Path) -> Result {
    let identity = Identity::open(folder, &[Role::Master, Role::Node])?;
    let listener = dmuss_daemon::bind(identity.config.listen.as_deref().unwrap_or(""))?;
    listener.set_nonblocking(true)?;
    println!();
    std::thread::spawn(|| {
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
        std::process::exit(0)
    });
    let runtime = match identity.principal.role {
        Role::Master => Runtime::new()?,
        _ => one_thread()?,
    };
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        loop {
            tokio::spawn(connection(listener.accept().await?.0, identity.clone()));
        }
    })
}

async fn connection(tcp: tokio::net::TcpStream, identity: Arc<Identity>) -> Result {
    let acceptor = tokio_rustls::TlsAcceptor::from(identity.credentials().server.clone());
    let mut stream = acceptor.accept(Socket::new(tcp)).await?;
    let (_, tls) = stream.get_mut();
    tls.set_buffer_limit(Some(limits::SOCKET_BUFFER_BYTES));
    let service = hyper::service::service_fn(|request| {
        let daemon = Daemon(identity.clone());
        let mut server = tonic::server::Grpc::new(Raw);
        async move { Ok::<_, Status>(server.streaming(daemon, request).await) }
    });
    let serving = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
        .initial_connection_window_size(limits::WINDOW_BYTES)
        .initial_stream_window_size(limits::WINDOW_BYTES / 2)
        .max_frame_size(limits::FRAME_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    Ok(serving.await?)
}

struct Daemon(Arc<Identity>);

impl tonic::server::StreamingService<Bytes> for Daemon {
    type Response = Bytes;
    type ResponseStream = BoxStream<'static, Result<Bytes, Status>>;
    type Future = BoxFuture<'static, Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<Bytes>>) -> Self::Future {
        let (identity, messages) = (self.0.clone(), request.into_inner());
        let answer = async move {
            let share = identity.folder.join(SHARE);
            match identity.principal.role {
                Role::Master => fan_out(&identity, messages).await?,
                _ if share.exists() => {
                    return Ok(stream::iter(contents(File::open(share)?).map(Ok)).boxed());
                }
                _ => store(&share, messages).await?,
            }
            Ok(stream::empty().boxed())
        };
        answer
            .map(|answer: Result<_>| answer.map(Response::new).map_err(Status::from_error))
            .boxed()
    }
}

/// Gives each node as many bytes as its share has, at the pace of the input, by repeating that.
async fn fan_out(identity: &Arc<Identity>, mut input: Streaming<Bytes>) -> Result {
    let header = input.message().await?.ok_or("no header")?;
    let sizes = str::from_utf8(&header)?.split(',').map(str::parse);
    let sizes: Vec<u128> = sizes.collect::<Result<_, _>>()?;
    let topology = Topology::read(identity.folder.join("topology.toml"))?;
    let (mut shares, mut calls) = (Vec::new(), Vec::new());
    for ((name, address), &size) in topology.nodes.iter().zip(&sizes[1..]) {
        let (sender, mut receiver) = mpsc::channel::<Bytes>(2);
        let messages = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let hashed = messages.inspect(|message| _ = black_box(blake3::hash(message)));
        let node = channel(identity, Role::Node, name, address);
        calls.push(tokio::spawn(send(node, hashed.boxed())));
        shares.push((sender, size, 0));
    }
    let mut received = 0;
    while let Some(message) = input.message().await? {
        received += message.len() as u128;
        for (sender, size, sent) in &mut shares {
            while *sent < *size * received / sizes[0] {
                let count = (*size - *sent).min(message.len() as u128);
                sender.send(message.slice(..count as usize)).await?;
                *sent += count;
            }
        }
    }
    drop(shares);
    for sent in try_join_all(calls).await? {
        sent?;
    }
    Ok(())
}

async fn store(path: &Path, mut messages: Streaming<Bytes>) -> Result {
    let (mut file, mut writeback) = (File::create(path)?, Writeback::new(Arc::new(disk::Real)));
    while let Some(message) = messages.message().await? {
        file.write_all(&message)?;
        writeback.wrote(&file, message.len() as u64)?;
    }
    Ok(writeback.finish(&file)?)
}
