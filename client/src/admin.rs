//! Reaching the NOC through a client's own forwarders.

use crate::noc::{Admin, Noc, Root, dialer, untrusted};
use crate::{Client, Error};

impl Client {
    /// Finds the NOC behind one of this client's forwarders.
    pub async fn noc(&self) -> Result<Noc, Error> {
        let (trust, faces) = (self.trust(), dialer(self.network().forwarder().uris().to_vec()));
        Ok(Noc::reach(&faces, trust.names(), &Root::Anchor(trust.anchor().clone())).await?)
    }

    /// Connects to the NOC, to give it orders under this client's identity.
    pub async fn admin(&self) -> Result<Admin, Error> {
        let (identity, noc) = (self.identity()?, self.noc().await?);
        let (known, current) = (self.trust().policy().version, noc.trust().policy().version);
        if current < known {
            // The NOC would sign a policy version that the nodes ignore, so the order would seem to succeed
            // but have no effect.
            return Err(untrusted(format_args!(
                "it has policy version {current} and the nodes have {known}; if it was restored from a backup, \
                 give it a node's face under \"faces\" so that it catches up"
            ))
            .into());
        }
        Ok(Admin::new(noc, identity, self.configured_faces()))
    }
}
