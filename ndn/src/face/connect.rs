//! Making a TCP connection to an address that stands for several machines, some of which may be dead.
//!
//! A load balancer picks a machine for each connection, and keeps picking a dead one until it notices the
//! failure. The kernel's own retries use the same source port, so they reach the same machine. A new attempt
//! uses a new port, and may reach another machine.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::task::JoinSet;

/// The pause between attempts that RFC 8305 recommends.
const ATTEMPT_PAUSE: Duration = Duration::from_millis(250);
/// How often "host unreachable" is retried. A router may report it for one dead machine while another answers
/// at the same address.
const UNREACHABLE_RETRIES: u32 = 4;

/// Starts connection attempts to each address in rotation, and returns the first that succeeds. It fails once
/// every address has refused. Otherwise it continues until the caller gives up.
pub(super) async fn tcp(mut addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut attempts = JoinSet::new();
    let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
    let mut retries = UNREACHABLE_RETRIES;
    while let Some(&address) = addresses.first() {
        addresses.rotate_left(1);
        attempts.spawn(async move { (address, TcpStream::connect(address).await) });
        let Ok(Some(ended)) = tokio::time::timeout(ATTEMPT_PAUSE, attempts.join_next()).await else {
            continue;
        };
        match ended? {
            (_, Ok(stream)) => return Ok(stream),
            (_, Err(cause)) if cause.kind() == io::ErrorKind::HostUnreachable && retries > 0 => retries -= 1,
            (refused, Err(cause)) => {
                addresses.retain(|address| *address != refused);
                failure = cause;
            }
        }
    }
    Err(failure)
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn an_attempt_that_gets_no_answer_does_not_hold_up_the_next() {
        // Linux ignores connections to a listener whose queue is full.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let silent = socket.listen(0).unwrap();
        let _queued = TcpStream::connect(silent.local_addr().unwrap()).await.unwrap();
        let live = TcpListener::bind("127.0.0.1:0").await.unwrap();

        let stream = tcp(vec![silent.local_addr().unwrap(), live.local_addr().unwrap()]).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live.local_addr().unwrap());
    }

    #[tokio::test]
    async fn a_refusal_is_reported() {
        let closed = TcpSocket::new_v4().unwrap();
        closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let failure = tcp(vec![closed.local_addr().unwrap()]).await.unwrap_err();
        assert_eq!(failure.kind(), io::ErrorKind::ConnectionRefused);
    }
}
