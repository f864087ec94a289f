//! The front ends: each parses the requests of one kind of client, calls the services, and encodes the answer.
//!
//! `ndn` speaks Hydra's own protocol, to clients and to other nodes. It passes the Interests of other NDN software
//! to `compat`. `http` serves files, probes, metrics and the dashboard. `websocket` joins web pages to the forwarder.

mod compat;
pub mod http;
pub mod ndn;
pub mod websocket;
