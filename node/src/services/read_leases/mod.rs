//! Read leases, by which every node of a site shows a write as soon as its user has heard OK.
//!
//! Before a node answers a read, it must hold a lease from each live node of its site. The grant tells it of the writes
//! that the granting node has acknowledged so far. For the lease's [`TERM`], that node then acknowledges no further
//! write until it has told the holder of it, or until the lease has run out. A read waits for the writes that its
//! node has been told of.
//!
//! So a node that nobody reads from costs a write nothing, and a slow or dead node delays a write by at most one term.
//! A node that was paused finds its leases expired, and asks again before it answers.

mod granted;
mod held;
mod latest;

use std::time::Duration;

pub(crate) use granted::GrantedLeases;
pub(crate) use held::HeldLeases;

/// The holder counts it from before its request and the granter from after, so the holder's ends first.
const TERM: Duration = Duration::from_secs(1);
