//! The TCP socket under every TLS connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Enough to make system calls rare, and little enough to stay in the cache.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// rustls asks for 4 KiB at a time. During a transfer this reads ahead, which saves most system
/// calls; a connection that is waiting holds no buffer. It sees only ciphertext.
pub struct Socket {
    tcp: TcpStream,
    ahead: Vec<u8>,
    taken: usize,
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        tcp.set_nodelay(true).ok();
        Self {
            tcp,
            ahead: Vec::new(),
            taken: 0,
        }
    }

    fn poll_refill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.ahead.clear();
        self.taken = 0;
        let polled = tokio_util::io::poll_read_buf(Pin::new(&mut self.tcp), cx, &mut self.ahead);
        if polled.is_pending() {
            self.ahead = Vec::new();
        }
        polled
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.ahead.capacity() == 0 {
            ready!(Pin::new(&mut this.tcp).poll_read(cx, buf))?;
            if buf.remaining() == 0 {
                this.ahead.reserve_exact(READ_AHEAD_BYTES);
            }
            return Poll::Ready(Ok(()));
        }
        if this.taken == this.ahead.len() {
            ready!(this.poll_refill(cx))?;
        }
        let count = buf.remaining().min(this.ahead.len() - this.taken);
        buf.put_slice(&this.ahead[this.taken..][..count]);
        this.taken += count;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.tcp.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}
