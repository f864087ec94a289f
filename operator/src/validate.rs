//! Turns a manifest into a [`Federation`], in which everything is parsed and every default is filled in.
//!
//! The CRD's rules refuse most mistakes at `kubectl apply`. This file checks what is too costly for CEL, and what
//! would do harm if an older CRD let it through.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::time::Duration;

use hydra_client::config::Span;
use hydra_ndn::Name;
use hydra_protocol::manifest::MAX_COPIES;
use hydra_protocol::policy::PolicyAdditions;
use hydra_protocol::{Email, FileName, Namespace};

use crate::names::{NOC, Names, is_reserved};
use crate::quantity;
use crate::resource::{
    AddedPolicy, AddedSpec, DeletionPolicy, FederationSpec, Forwarder, HydraFederation, IpFamily, Policy,
    Pool, Storage, UDP_NEEDS_NFD,
};

/// The address of the identity that the operator issues. The domain is reserved, so no mail can claim it.
pub const ADMIN_EMAIL: &str = "admin@hydra.invalid";

/// A dated tag, because `latest` is rebuilt twice a month and hosts would come to run different builds.
const DEFAULT_NFD_IMAGE: &str = "ghcr.io/named-data/nfd:20261105";
/// A node announces its favor, zone and host in one packet.
const MAX_FAVOR_BYTES: usize = 1000;
const DEFAULT_SIDECAR_BYTES: u64 = 256 << 20;
const MIN_SIDECAR_BYTES: u64 = 96 << 20;

/// The images of a federation that names none.
#[derive(Clone, Debug, clap::Args)]
pub struct Images {
    /// The Hydra image of new federations that name none.
    #[arg(long = "image", env = "HYDRA_IMAGE", default_value = concat!("localhost/hydra:", env!("CARGO_PKG_VERSION")))]
    pub hydra: String,
    /// The NFD image of new federations that name none.
    #[arg(long = "nfd-image", env = "HYDRA_NFD_IMAGE", default_value = DEFAULT_NFD_IMAGE)]
    pub nfd: String,
}

/// A field that is wrong, and how.
#[derive(Debug, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    /// The path of the field.
    pub field: String,
    /// What is wrong with it.
    pub problem: String,
}

impl Invalid {
    /// An error in `field`, given as a path such as `spec.copies`.
    pub fn new(field: impl Into<String>, problem: impl ToString) -> Self {
        Self { field: field.into(), problem: problem.to_string() }
    }
}

/// A manifest that has passed validation.
#[derive(Clone, Debug)]
pub struct Federation {
    /// What its objects are called.
    pub names: Names,
    /// The federation's prefix.
    pub prefix: hydra_protocol::Names,
    /// The manifest itself.
    pub spec: FederationSpec,
    /// The Hydra image to run.
    pub image: String,
    /// The NFD image to run, unless the forwarder is the built-in one.
    pub nfd_image: Option<String>,
    /// The sidecar's memory limit.
    pub sidecar_bytes: u64,
    /// Copies that an insert waits for.
    pub min_copies: u32,
    /// How long a node may be down before it is replaced, if it ever is.
    pub replace_after: Option<Duration>,
}

impl Federation {
    /// Whether this is the first site, which runs the NOC.
    pub fn has_noc(&self) -> bool {
        self.spec.join.is_none()
    }

    /// The pool of that name, unless it has been removed.
    pub fn pool(&self, name: &str) -> Option<&Pool> {
        self.spec.pools.iter().find(|pool| pool.name == name)
    }

    /// The volume that each pod of a pool, or the NOC, should have.
    pub fn storage(&self, pool: &str) -> Option<&Storage> {
        if pool == NOC { Some(&self.spec.noc.storage) } else { self.pool(pool).map(|pool| &pool.storage) }
    }

    /// The id of the resource, if claims are to be deleted with it.
    pub(crate) fn claim_owner(&self) -> Option<&String> {
        self.names.uid.as_ref().filter(|_| self.spec.deletion_policy == DeletionPolicy::Delete)
    }

    /// The Secret that holds the trust anchor.
    pub fn anchor_secret(&self) -> String {
        self.spec.anchor.as_ref().map_or_else(|| self.names.child("anchor"), |own| own.secret_name.clone())
    }

    /// The Secret that holds the invitation with which this site's nodes enrol.
    pub fn invitation_secret(&self) -> String {
        let own = || self.names.invitation(&self.spec.site);
        self.spec.join.as_ref().map_or_else(own, |join| join.secret_name.clone())
    }
}

/// Checks a resource. `defaults` apply only to images that neither the manifest nor the status names.
pub fn validate(resource: &HydraFederation, defaults: &Images) -> Result<Federation, Invalid> {
    let spec = &resource.spec;
    let status = resource.status.clone().unwrap_or_default();

    let prefix = parse("spec.prefix", &spec.prefix)?;
    parse_all::<Name>("spec.announce", &spec.announce)?;
    if !(1..=MAX_COPIES.into()).contains(&spec.copies) {
        return Err(Invalid::new("spec.copies", format!("must be from 1 to {MAX_COPIES}")));
    }
    spec.policy.iter().try_for_each(check_policy)?;
    let min_copies = spec.policy.as_ref().and_then(|policy| policy.min_copies).unwrap_or(spec.copies.min(2));
    if !(1..=spec.copies).contains(&min_copies) {
        return Err(Invalid::new("spec.policy.minCopies", "must be between 1 and spec.copies"));
    }
    let mut seen = BTreeSet::from([NOC]);
    for (index, pool) in spec.pools.iter().enumerate() {
        if !seen.insert(&pool.name) {
            return Err(Invalid::new(format!("spec.pools[{index}].name"), "is reserved or used twice"));
        }
        check_pool(&format!("spec.pools[{index}]"), pool)?;
    }
    size("spec.noc.storage.size", &spec.noc.storage.size)?;
    for (index, user) in spec.users.iter().enumerate() {
        if user.email.eq_ignore_ascii_case(ADMIN_EMAIL) {
            return Err(Invalid::new(
                format!("spec.users[{index}].email"),
                "is the operator's own admin identity",
            ));
        }
        parse::<Email>(&format!("spec.users[{index}].email"), &user.email)?;
        parse_all::<Namespace>(&format!("spec.users[{index}].namespaces"), &user.namespaces)?;
    }
    let replace_after = match spec.replace_after.as_str() {
        "Never" => None,
        text => Some(parse::<Span>("spec.replaceAfter", text)?.0),
    };

    let nfd_image = spec.sidecar.image.clone().or(status.nfd_image).unwrap_or_else(|| defaults.nfd.clone());
    Ok(Federation {
        names: Names::of(resource),
        prefix,
        image: spec.image.clone().or(status.image).unwrap_or_else(|| defaults.hydra.clone()),
        nfd_image: (spec.forwarder == Forwarder::Nfd).then_some(nfd_image),
        sidecar_bytes: sidecar_bytes(spec)?,
        min_copies,
        replace_after,
        spec: spec.clone(),
    })
}

/// Checks the added fields. `ip_families` are those of the cluster, or none if it has not been asked.
pub(crate) fn check_added(
    federation: &Federation,
    added: &AddedSpec,
    ip_families: &[IpFamily],
) -> Result<(), Invalid> {
    if added.expose.udp && federation.nfd_image.is_none() {
        return Err(Invalid::new("spec.expose.udp", UDP_NEEDS_NFD));
    }
    added.policy.iter().try_for_each(check_added_policy)?;
    // Check these here. Kubernetes would refuse them only after the operator had deleted the working Service.
    match added.expose.required_ip_families().iter().find(|wanted| !ip_families.contains(wanted)) {
        Some(missing) if !ip_families.is_empty() => {
            Err(Invalid::new("spec.expose", format!("{missing:?} is not configured on this cluster")))
        }
        _ => Ok(()),
    }
}

fn check_policy(policy: &Policy) -> Result<(), Invalid> {
    for (field, text, most) in [
        ("spec.policy.heartbeat", &policy.heartbeat, Duration::from_secs(3600)),
        ("spec.policy.repairGrace", &policy.repair_grace, Duration::from_secs(30 * 86_400)),
        ("spec.policy.expireUnusedAfter", &policy.expire_unused_after, Duration::MAX),
    ] {
        if let Some(text) = text
            && parse::<Span>(field, text)?.0 > most
        {
            return Err(Invalid::new(field, format!("must be at most {}", Span(most))));
        }
    }
    for (prefix, quota) in &policy.quotas {
        parse::<Namespace>("spec.policy.quotas", prefix)?;
        size("spec.policy.quotas", quota)?;
    }
    parse_all::<Namespace>("spec.policy.pins", &policy.pins)?;
    parse_all::<FileName>("spec.policy.announce", &policy.announce)?;
    parse_all::<Namespace>("spec.policy.openNamespaces", &policy.open_namespaces)
}

fn check_added_policy(policy: &AddedPolicy) -> Result<(), Invalid> {
    let mut added = PolicyAdditions::default();
    let trash_for = policy.trash_for.as_ref().map(|text| parse::<Span>("spec.policy.trashFor", text));
    added.trash_for = trash_for.transpose()?.map(|span| span.0);
    added.cors_origins = policy.cors_origins.clone();
    added.check().map_err(|problem| Invalid::new("spec.policy", problem))
}

fn check_pool(path: &str, pool: &Pool) -> Result<(), Invalid> {
    size(&format!("{path}.storage.size"), &pool.storage.size)?;
    if let Some(reserve) = &pool.favor.reserve {
        size(&format!("{path}.favor.reserve"), reserve)?;
    }
    parse_all::<Namespace>(&format!("{path}.favor.prefer"), &pool.favor.prefer)?;
    parse_all::<Namespace>(&format!("{path}.favor.refuse"), &pool.favor.refuse)?;
    if pool.favor.prefer.iter().chain(&pool.favor.refuse).map(String::len).sum::<usize>() > MAX_FAVOR_BYTES {
        let problem = format!("prefer and refuse may take {MAX_FAVOR_BYTES} bytes together");
        return Err(Invalid::new(format!("{path}.favor"), problem));
    }
    for (field, map) in [("podLabels", &pool.pod_labels), ("podAnnotations", &pool.pod_annotations)] {
        if let Some(key) = map.keys().find(|key| is_reserved(key)) {
            return Err(Invalid::new(format!("{path}.{field}"), format!("{key} is set by the operator")));
        }
    }
    Ok(())
}

fn sidecar_bytes(spec: &FederationSpec) -> Result<u64, Invalid> {
    const FIELD: &str = "spec.sidecar.resources.limits.memory";
    let limit = spec.sidecar.resources.as_ref().and_then(|own| own.limits.as_ref()?.get("memory"));
    let bytes = limit.map_or(Ok(DEFAULT_SIDECAR_BYTES), |limit| size(FIELD, &limit.0))?;
    if bytes < MIN_SIDECAR_BYTES {
        return Err(Invalid::new(FIELD, "must be at least 96Mi"));
    }
    Ok(bytes)
}

fn parse<T: FromStr<Err: ToString>>(field: &str, text: &str) -> Result<T, Invalid> {
    text.parse().map_err(|error| Invalid::new(field, error))
}

fn parse_all<T: FromStr<Err: ToString>>(field: &str, texts: &[String]) -> Result<(), Invalid> {
    texts
        .iter()
        .enumerate()
        .try_for_each(|(index, text)| parse::<T>(&format!("{field}[{index}]"), text).map(drop))
}

fn size(field: &str, text: &str) -> Result<u64, Invalid> {
    quantity::bytes(text).ok_or_else(|| Invalid::new(field, format!("{text:?} is not a size such as 500Gi")))
}
