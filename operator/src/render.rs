//! `hydra-operator render`: what a manifest would make, worked out with no cluster.

use anyhow::{anyhow, ensure};
use hydra_client::config::decode_text;
use jiff::Timestamp;
use serde::Deserialize;

use crate::build::{self, TokenDigests};
use crate::cluster::Cluster;
use crate::plan::decide;
use crate::resource::{AddedSpec, HydraFederation};
use crate::situation::Situation;
use crate::validate::{Images, check_added, validate};

#[derive(Deserialize)]
struct Added {
    spec: AddedSpec,
}

/// The objects of each HydraFederation in a YAML file, as YAML. Other kinds in the file are passed over.
pub fn render(manifest: impl AsRef<[u8]>, images: &Images) -> anyhow::Result<String> {
    let manifest = decode_text(manifest.as_ref()).map_err(anyhow::Error::msg)?;
    let mut output = String::new();
    for document in serde_yaml::Deserializer::from_str(&manifest) {
        let document = serde_json::Value::deserialize(document)?;
        if document["kind"] != "HydraFederation" {
            continue;
        }
        let (resource, not_released) = read::<HydraFederation>(&document)?;
        let (Added { spec: added }, not_added) = read(&document)?;
        let mut unknown = within(&not_released, &not_added).chain(within(&not_added, &not_released));
        if let Some(field) = unknown.find(|field| field.starts_with("spec.")) {
            return Err(anyhow!("{field}: unknown field"));
        }
        ensure!(resource.metadata.name.is_some(), "metadata.name: missing");

        let federation = validate(&resource, images)?;
        check_added(&federation, &added, &[])?;
        let cluster =
            Cluster { ip_families: added.expose.required_ip_families().into(), ..Cluster::default() };
        let situation = Situation { added: &added, cluster: &cluster, ..Situation::of_manifest(&federation) };
        let (plan, _) = decide(situation, Timestamp::UNIX_EPOCH);
        for object in build::objects_for(situation, &plan, &TokenDigests::new()) {
            output += "---\n";
            output += &serde_yaml::to_string(&object)?;
        }
    }
    ensure!(!output.is_empty(), "it holds no HydraFederation");
    Ok(output)
}

/// Parses a document as `T`. Also returns the paths of the fields that `T` does not know.
fn read<'a, T: Deserialize<'a>>(document: &'a serde_json::Value) -> anyhow::Result<(T, Vec<String>)> {
    let mut unknown = Vec::new();
    let mut note_unknown = |path: serde_ignored::Path| unknown.push(path.to_string().replace(".?", ""));
    let value =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(document, &mut note_unknown))?;
    Ok((value, unknown))
}

/// Those of `paths` that are one of `parents`, or lie below one.
fn within<'a>(paths: &'a [String], parents: &'a [String]) -> impl Iterator<Item = &'a String> {
    let is_below = |path: &str, parent: &str| format!("{path}.").starts_with(&format!("{parent}."));
    paths.iter().filter(move |path| parents.iter().any(|parent| is_below(path, parent)))
}
