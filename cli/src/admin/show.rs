//! Printing the policy, the allow-list and the anchor.

use anyhow::Result;
use hydra_client::config::Span;
use hydra_ndn::security::Certificate;
use hydra_protocol::admin::ListedUser;
use hydra_protocol::policy::ForeignAnchor;
use hydra_protocol::trust::Trust;
use serde_json::{Value, json};

use crate::output::{Output, list, table};

pub fn users(users: &[ListedUser], output: Output) -> Result<()> {
    let rows = users.iter().map(|ListedUser { rights, keys }| {
        let role = if rights.admin { "admin" } else { "user" };
        [rights.email.to_string(), role.into(), list(&rights.namespaces), list(keys)]
    });
    output.result(&users, table(["USER", "ROLE", "NAMESPACES", "KEYS"], rows))
}

pub fn anchor(anchor: &Certificate, output: Output) -> Result<()> {
    let mut described = describe(anchor);
    described["certificate"] = anchor.to_text().into();
    output.result(&described, anchor.to_text().trim_end())
}

/// Rights that have ended are shown too, since the files published under them are still valid.
pub fn policy(trust: &Trust, output: Output) -> Result<()> {
    let policy = trust.policy();
    let grants =
        policy.grants.iter().map(|g| json!({"user": g.user, "namespace": g.namespace, "ended": g.ended}));
    let admins = policy.admins.iter().map(|admin| json!({"user": admin.user, "ended": admin.ended}));
    let foreign = |ForeignAnchor { anchor, namespace, ended }: &ForeignAnchor| json!({"anchor": describe(anchor), "namespace": namespace, "ended": ended});
    let described = json!({
        "version": policy.version,
        "anchors": policy.anchors.iter().map(describe).collect::<Value>(),
        "features": trust.features(),
        "copies": policy.copies,
        "minCopies": policy.min_copies,
        "heartbeat": Span(policy.heartbeat),
        "repairGrace": Span(policy.repair_grace),
        "keepVersions": policy.keep_versions,
        "expireUnusedAfter": policy.expire_unused_after.map(Span),
        "trashFor": trust.trash_for().map(Span),
        "pins": policy.pins,
        "quotas": policy.quotas.iter().map(|quota| (quota.namespace.as_str(), quota.bytes)).collect::<Value>(),
        "rebalance": policy.rebalance.map(|asked| asked.to_string()),
        "queriesOff": policy.queries_off,
        "httpOff": policy.http_off,
        "corsOrigins": trust.cors_origins(),
        "announce": policy.announce,
        "openNamespaces": policy.open,
        "roster": policy.roster,
        "departed": trust.departed(),
        "drain": policy.draining,
        "grants": grants.collect::<Value>(),
        "admins": admins.collect::<Value>(),
        "foreignAnchors": policy.foreign_anchors.iter().map(foreign).collect::<Value>(),
        "revocations": policy.revocations,
    });
    output.result(&described, serde_yaml::to_string(&described)?.trim_end())
}

fn describe(anchor: &Certificate) -> Value {
    json!({"name": anchor.name(), "fingerprint": anchor.fingerprint_text()})
}
