//! Reaching a host at whichever of its addresses answers.

use dmuss_input::limits::NEXT_ADDRESS_TIME;
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::{io, net::SocketAddr};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::sleep;

/// Connects to `HOST:PORT`. The caller bounds the wait.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    first_to_answer(alternating(lookup_host(address).await?.collect())).await
}

/// IPv6 and IPv4 in turn, as a broken route usually takes all the addresses of one family.
fn alternating(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let mut rank = |address: SocketAddr| {
        let count = &mut seen[usize::from(address.is_ipv4())];
        *count += 1;
        (*count, address)
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(&mut rank).collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// An address that drops packets never fails, so each gets only a head start over the next.
async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        tokio::select! {
            ended = attempts.next() => match ended {
                Some(Ok(tcp)) => return Ok(tcp),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep(NEXT_ADDRESS_TIME), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_input::limits::CALL_TIME;
    use tokio::net::{TcpListener, TcpSocket};
    use tokio::time::timeout;

    /// A port of our own that refuses connections, until it listens.
    fn bound() -> (TcpSocket, SocketAddr) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        (socket, address)
    }

    #[tokio::test]
    async fn an_address_that_drops_packets_or_refuses_gives_way_to_the_next() {
        let ((_refusing, closed), (hole, silent)) = (bound(), bound());
        // A listener whose queue is full drops what else arrives.
        let (_hole, mut queued) = (hole.listen(0).unwrap(), Vec::new());
        while let Ok(tcp) = timeout(NEXT_ADDRESS_TIME, TcpStream::connect(silent)).await {
            queued.push(tcp.unwrap());
            assert!(queued.len() < 300, "the queue never fills");
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let open = listener.local_addr().unwrap();

        let reached = timeout(CALL_TIME, first_to_answer(vec![silent, closed, open])).await;
        assert_eq!(reached.unwrap().unwrap().peer_addr().unwrap(), open);
        let refusal = first_to_answer(vec![closed, closed]).await.unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::ConnectionRefused);
    }

    #[test]
    fn families_take_turns_in_the_resolvers_order() {
        let [a, b, c, d] = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"]
            .map(|address| address.parse::<SocketAddr>().unwrap());
        assert_eq!(alternating(vec![a, b, c, d]), [a, d, b, c]);
    }
}
