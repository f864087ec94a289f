//! Loopback ports that belong to one case.
//!
//! A port that is free now may be that of another case's node, which is stopped and will start again. So every port is
//! reserved here for as long as its owner may use it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::sync::Mutex;

/// Neither `hydra local up` nor an outgoing connection chooses a port in this range by itself.
const PORTS: Range<u16> = 7000..10_000;

static RESERVED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// A loopback address that is free, and that no other call returns.
pub fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, reserve()).into()
}

/// Ports that other cases may have again once this is dropped.
#[derive(Default)]
pub(super) struct Reservation(Vec<u16>);

impl Reservation {
    pub fn add_port(&mut self) -> u16 {
        let port = reserve();
        self.0.push(port);
        port
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED.lock().unwrap().retain(|port| !self.0.contains(port));
    }
}

fn reserve() -> u16 {
    let mut reserved = RESERVED.lock().unwrap();
    let is_free =
        |port: &u16| !reserved.contains(port) && TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok();
    let port = std::iter::repeat_with(|| fastrand::u16(PORTS)).take(1000).find(is_free);
    reserved.extend(port);
    drop(reserved);
    port.expect("no loopback port is free")
}
