//! The key that signs registrations at uplinks, and the certificates that a router needs to check them.

use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hydra_ndn::packet::ContentType;
use hydra_ndn::{Data, Name};
use hydra_protocol::identity::{Identity, KEY_FILE};

const MAX_FURTHER_CERTIFICATES: usize = 16;
/// NFD refuses a route with a longer prefix, and the node would then never become ready.
const MAX_ROUTE_COMPONENTS: usize = 32;

pub(crate) struct UplinkIdentity {
    pub signer: Identity,
    /// The signer's certificate, followed by the others in the folder. They are kept as plain packets, since an
    /// issuer's key may be of a kind that Hydra does not use.
    pub certificates: Vec<Data>,
}

impl UplinkIdentity {
    /// Reads `key.pem`, `cert`, and every file whose name ends in `.cert` or `.ndncert`.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        ensure!(
            folder.join(KEY_FILE).exists() || !folder.join("safebag").exists(),
            "{} holds a SafeBag, which must first be converted to key.pem and cert",
            folder.display()
        );
        let signer = Identity::load(folder)?;
        let entries = fs::read_dir(folder).with_context(|| folder.display().to_string())?;
        let mut further: Vec<_> = entries
            .filter_map(|entry| Some(entry.ok()?.path()))
            .filter(|path| path.extension().is_some_and(|ending| ending == "cert" || ending == "ndncert"))
            .collect();
        ensure!(
            further.len() <= MAX_FURTHER_CERTIFICATES,
            "{} holds more than {MAX_FURTHER_CERTIFICATES} further certificates",
            folder.display()
        );
        further.sort();
        let mut certificates = vec![signer.certificate().data().clone()];
        for path in further {
            certificates.push(read_certificate(&path).with_context(|| path.display().to_string())?);
        }
        let identity = Self { signer, certificates };
        ensure!(
            identity.key_names().iter().all(|name| name.len() <= MAX_ROUTE_COMPONENTS),
            "{} holds a key whose name has more than {MAX_ROUTE_COMPONENTS} components",
            folder.display()
        );
        Ok(identity)
    }

    /// A signature names either a certificate or only its key, so these prefixes cover both.
    pub fn key_names(&self) -> Vec<Name> {
        self.certificates.iter().map(|data| data.name().prefix(data.name().len() - 2)).collect()
    }
}

fn read_certificate(path: &Path) -> anyhow::Result<Data> {
    let text: String = fs::read_to_string(path)?.split_whitespace().collect();
    let data = BASE64_STANDARD.decode(text).ok().and_then(|wire| Data::decode(wire.into()).ok());
    let is_certificate = |data: &Data| {
        let marker = data.name().len().checked_sub(4).and_then(|index| data.name().get(index));
        data.content_type() == ContentType::KEY && marker.is_some_and(|marker| marker.is("KEY"))
    };
    data.filter(is_certificate).context("it is not a certificate as \"ndnsec cert-dump\" prints one")
}
