//! Dropping every packet of some TCP connections. Only a process with its own network may do it.

use std::process::Command;

use crate::rig::*;

pub const TOOLS: [Need; 2] = [Need::Program("nft"), Need::Program("ss")];

/// One end of a connection over loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    pub port: u16,
    pub peer_port: u16,
}

/// Both ends of every established connection.
pub fn established() -> Vec<End> {
    let listing = Command::new("ss").args(["-Htn", "state", "established"]).succeeds();
    let end = |line: &str| {
        let mut ports = line.split_whitespace().filter_map(|word| word.rsplit_once(':')?.1.parse().ok());
        End { port: ports.next().unwrap(), peer_port: ports.next().unwrap() }
    };
    String::from_utf8(listing).unwrap().lines().map(end).collect()
}

/// Drops all further packets of these connections, in both directions. Neither end is told, and new connections work.
pub fn drop_packets(connections: &[End]) {
    assert!(has_own_network());
    let both_ways = |End { port, peer_port }: &End| [(*port, *peer_port), (*peer_port, *port)];
    let pairs: std::collections::BTreeSet<_> = connections.iter().flat_map(both_ways).collect();
    let pairs: Vec<_> = pairs.iter().map(|(from, to)| format!("{from} . {to}")).collect();
    let rules = format!(
        "add table inet hole; add chain inet hole input {{ type filter hook input priority 0; }}; \
         add rule inet hole input tcp sport . tcp dport {{ {} }} drop",
        pairs.join(", ")
    );
    Command::new("nft").arg(rules).succeeds();
}
