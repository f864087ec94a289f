//! Listening for TCP connections, in the same way on every host.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 1024;

/// Listens on `address`. `[::]` means every address of the host. It accepts IPv4 connections too, whatever
/// the system's default is, and falls back to IPv4 on a host that has no IPv6.
pub fn listen_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    match address {
        SocketAddr::V4(_) => listen(TcpSocket::new_v4()?, address),
        SocketAddr::V6(_) if address.ip() != Ipv6Addr::UNSPECIFIED => listen(TcpSocket::new_v6()?, address),
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            Ok(socket) => {
                SockRef::from(&socket).set_only_v6(false)?;
                listen(socket, address)
            }
            Err(_no_ipv6) => listen_tcp((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        },
    }
}

fn listen(socket: TcpSocket, address: SocketAddr) -> io::Result<TcpListener> {
    // Otherwise the connections of a process that has just ended would keep the port taken.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
