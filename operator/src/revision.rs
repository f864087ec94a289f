//! The digest by which the operator tells whether a pod runs the settings in the manifest.

use hydra_ndn::security::sha256;
use serde_json::{Value, json};

use crate::names::NOC;
use crate::resource::AddedSpec;
use crate::validate::Federation;

/// A short digest of some text.
pub fn fingerprint(text: &str) -> String {
    hex::encode(&sha256(text.as_bytes())[..8])
}

/// A digest of the settings that shape a pool's pods, or `None` for a pool that has been removed.
///
/// The digest is of the manifest, and not of the pod template. So a new operator that builds a different template
/// from the same manifest restarts nothing.
pub fn revision(federation: &Federation, pool: &str) -> Option<String> {
    revision_with(federation, &AddedSpec::default(), pool)
}

pub(crate) fn revision_with(federation: &Federation, added: &AddedSpec, pool: &str) -> Option<String> {
    let spec = &federation.spec;
    let own = if pool == NOC {
        json!([spec.noc.resources, spec.noc.scheduling, spec.smtp, spec.anchor])
    } else {
        let pool = federation.pool(pool)?;
        json!([
            [json!(pool.favor), json!(pool.zone), json!(pool.resources), json!(pool.scheduling)],
            [pool.pod_labels, pool.pod_annotations],
            [json!(federation.nfd_image), json!(spec.sidecar.resources), json!(spec.data_path)],
            [json!(spec.uplinks), json!(spec.announce), json!(spec.site), json!(spec.join)],
        ])
    };
    let mut settings = json!({
        "own": own,
        "prefix": spec.prefix,
        "image": [federation.image, spec.image_pull_policy, spec.image_pull_secrets],
        "log": spec.log_level,
    });
    // A field that is unset must be absent, or upgrading the operator would restart every pod.
    for (key, value) in added_settings(added, pool).into_iter().filter(|(_, value)| !value.is_null()) {
        settings[key] = value;
    }
    settings.sort_all_objects();
    Some(fingerprint(&settings.to_string()))
}

fn added_settings(added: &AddedSpec, pool: &str) -> Vec<(&'static str, Value)> {
    let mut settings = vec![
        ("serviceAccountName", json!(added.service_account_name)),
        ("podSecurityContext", json!(added.pod_security_context)),
    ];
    if pool == NOC {
        settings.push(("helloName", json!(added.hello_name())));
    } else {
        settings.extend([
            ("uplinkIdentity", json!(added.uplink_identity)),
            ("udp", json!(added.expose.udp.then_some(true))),
            ("webSocket", json!(added.expose.web_socket.then_some(true))),
            // Pods that the first release's operator made listen on IPv4 alone.
            ("ipv6", json!(added.expose.may_use_ipv6().then_some(true))),
        ]);
    }
    settings
}
