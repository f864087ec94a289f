//! The invitation that a node's configuration names.

use anyhow::{Context, ensure};
use hydra_client::config::decode_text;
use hydra_protocol::invitation::Invitation;

use super::NodeConfig;

/// The invitation that `join` names. It is read each time that it is needed, so a new token needs no restart.
pub fn read_invitation(config: &NodeConfig) -> anyhow::Result<Invitation> {
    let path =
        config.join.as_ref().context("join is not set, so the node has no invitation to enrol with")?;
    let read = || {
        let invitation: Invitation =
            decode_text(&std::fs::read(path)?).map_err(anyhow::Error::msg)?.parse()?;
        let (prefix, site) = (&invitation.prefix, config.name.site());
        ensure!(*prefix == config.prefix, "it is for the federation {prefix}, not {}", config.prefix);
        let invited = invitation.site.as_deref().filter(|_| invitation.token.is_some());
        let invited = invited.context("it is not a site's; ask for \"hydra admin invite-site\"")?;
        ensure!(invited == site, "it is for the site {invited}, and this node's name puts it in {site}");
        Ok(invitation)
    };
    read().with_context(|| format!("join: cannot use {}", path.display()))
}
