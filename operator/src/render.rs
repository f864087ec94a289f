//! `hydra-operator render`: what a manifest would make, worked out with no cluster.

use anyhow::{anyhow, ensure};
use hydra_client::config::decode_text;
use jiff::Timestamp;
use serde::Deserialize;

use crate::build::{self, TokenDigests};
use crate::plan::plan;
use crate::resource::HydraFederation;
use crate::site::Site;
use crate::validate::{Images, validate};

/// The objects of each HydraFederation in a YAML file, as YAML. Other kinds in the file are passed over.
pub fn render(manifest: impl AsRef<[u8]>, images: &Images) -> anyhow::Result<String> {
    let manifest = decode_text(manifest.as_ref()).map_err(anyhow::Error::msg)?;
    let mut output = String::new();
    for document in serde_yaml::Deserializer::from_str(&manifest) {
        let document = serde_json::Value::deserialize(document)?;
        if document["kind"] != "HydraFederation" {
            continue;
        }
        let mut unknown = Vec::new();
        let mut note_unknown = |path: serde_ignored::Path| unknown.push(path.to_string().replace(".?", ""));
        let resource: HydraFederation =
            serde_path_to_error::deserialize(serde_ignored::Deserializer::new(&document, &mut note_unknown))?;
        if let Some(field) = unknown.iter().find(|field| field.starts_with("spec.")) {
            return Err(anyhow!("{field}: unknown field"));
        }
        ensure!(resource.metadata.name.is_some(), "metadata.name: missing");

        let (federation, site) = (validate(&resource, images)?, Site::default());
        let plan = plan(&federation, &site, Timestamp::UNIX_EPOCH);
        for object in build::objects(&federation, &site, &plan, &TokenDigests::new()) {
            output += "---\n";
            output += &serde_yaml::to_string(&object)?;
        }
    }
    ensure!(!output.is_empty(), "it holds no HydraFederation");
    Ok(output)
}
