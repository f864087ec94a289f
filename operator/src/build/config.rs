//! The configuration files of the forwarder, the node and the NOC, as they are on an IPv4 cluster.

use std::collections::BTreeMap;

use super::TokenDigests;
use super::files;
use crate::plan::Plan;
use crate::resource::Pool;
use crate::site::Site;
use crate::situation::Situation;
use crate::validate::Federation;

/// NFD's configuration.
pub fn nfd(federation: &Federation) -> String {
    files::nfd(Situation::of_manifest(federation))
}

/// The configuration of `hydra forwarder`.
pub fn builtin_forwarder(federation: &Federation) -> String {
    files::builtin_forwarder(Situation::of_manifest(federation))
}

/// The configuration of a pool's nodes. It names no other pool or pod, so scaling restarts nothing.
pub fn node(federation: &Federation, pool: &Pool) -> String {
    files::node(Situation::of_manifest(federation), pool)
}

/// The configuration of the NOC.
pub fn noc(federation: &Federation) -> String {
    files::noc(Situation::of_manifest(federation))
}

/// The file that each pod rereads while it runs, by `<pod>.yaml`. It is the policy for the NOC, and for a node the
/// settings that need no restart.
pub fn followed_files(
    federation: &Federation,
    site: &Site,
    plan: &Plan,
    tokens: &TokenDigests,
) -> BTreeMap<String, String> {
    files::followed(Situation::new(federation, site), plan, tokens)
}

/// A client's settings, for the folder that also has the admin's key and certificate.
pub fn client(federation: &Federation, face: &str) -> String {
    files::client(federation, &[face.into()])
}
