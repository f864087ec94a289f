//! The Secrets of a site: the trust anchor, the invitations and the admin's identity.

mod admin;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use admin::Admin;
use hydra_client::config::decode_text;
use hydra_ndn::security::{Certificate, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity, KEY_FILE};
use hydra_protocol::invitation::{Invitation, Token};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use crate::apply::retention_owners;
use crate::build::{TokenDigests, files};
use crate::failure::Failure;
use crate::names::{self, FEDERATION, MANAGER, NDN_PORT, NOC, owner};
use crate::plan::Note;
use crate::situation::Situation;
use crate::validate::{Federation, Invalid};

/// The file in the admin's Secret that has the first anchor's certificate.
const ANCHOR_FILE: &str = "anchor.cert";
/// The file that has the certificate of the anchor which signed the admin's own.
const ISSUER_FILE: &str = "issuer.cert";

type Files = BTreeMap<String, ByteString>;

/// What the other steps need to know about the Secrets. Nothing in it is secret.
pub struct Credentials {
    /// The fingerprint of the trust anchor, in hex.
    pub anchor: String,
    /// What the NOC needs in order to recognise each site.
    pub tokens: TokenDigests,
    /// Why the admin's certificate could not be renewed.
    pub problem: Option<Note>,
}

/// Creates the Secrets that are missing, and updates those that are out of date. `known_anchor` is the fingerprint in
/// the status, and `noc_anchor` is that of the anchor with which the NOC signs now.
pub async fn ensure(
    client: &Client,
    situation: Situation<'_>,
    known_anchor: Option<&str>,
    noc_anchor: Option<&str>,
) -> Result<Credentials, Failure> {
    let Situation { federation, site, .. } = situation;
    let store =
        SecretStore { secrets: Api::namespaced(client.clone(), &federation.names.namespace), federation };
    let same_anchor = |fingerprint: [u8; 32], secret: String| {
        let found = hex::encode(fingerprint);
        match known_anchor {
            Some(known) if known != found => Err(Failure::Anchor(format!(
                "the Secret {secret} is for the anchor {found}, but the nodes trust {known}; restore the original"
            ))),
            _ => Ok(found),
        }
    };
    if !federation.has_noc() {
        let anchor =
            same_anchor(store.received_invitation().await?.fingerprint, federation.invitation_secret())?;
        return Ok(Credentials { anchor, tokens: TokenDigests::new(), problem: None });
    }

    let anchor = store.anchor(known_anchor.is_some() || !site.claims.is_empty()).await?;
    let fingerprint = same_anchor(anchor.certificate().fingerprint(), federation.anchor_secret())?;
    let (names, endpoints) = (&federation.names, situation.endpoints());
    let own = (&federation.spec.site, vec![names.face(&names.child(NOC))]);
    let invited = federation.spec.sites.iter().map(|other| (&other.name, endpoints.clone()));
    let mut tokens = TokenDigests::new();
    for (name, faces) in [own].into_iter().chain(invited) {
        let token = store.invite(&anchor, name, &faces).await?;
        tokens.insert(name.clone(), token.digest().to_string());
    }
    let noc_address = site.pods.get(&names.pod(NOC, 0)).filter(|pod| pod.ready).and_then(|pod| pod.ip);
    let noc = noc_anchor.zip(noc_address.map(|ip| SocketAddr::new(ip, NDN_PORT)));
    let problem = if endpoints.is_empty() { None } else { store.admin(&anchor, &endpoints, noc).await? };
    Ok(Credentials { anchor: fingerprint, tokens, problem })
}

struct SecretStore<'a> {
    secrets: Api<Secret>,
    federation: &'a Federation,
}

impl SecretStore<'_> {
    async fn anchor(&self, was_in_use: bool) -> Result<Identity, Failure> {
        let name = self.federation.anchor_secret();
        let unusable = |problem: &str| Failure::Anchor(format!("the Secret {name} {problem}"));
        let is_provided = self.federation.spec.anchor.is_some();
        let Some(secret) = self.get(&name).await? else {
            if is_provided {
                return Err(unusable("does not exist; create it with the keys key.pem and cert"));
            }
            if was_in_use {
                return Err(unusable(
                    "is gone, and no new anchor would be trusted; restore it from a backup",
                ));
            }
            let anchor = Identity::new_anchor(&self.federation.prefix, UnixTime::now());
            self.put(&name, None, identity_files(&anchor)).await?;
            return Ok(anchor);
        };
        let anchor =
            read_identity(&secret).map_err(|problem| unusable(&format!("is no anchor: {problem}")))?;
        let identity = anchor.certificate().identity();
        if identity != *self.federation.prefix.prefix() {
            return Err(unusable(&format!("holds an anchor for {identity}, which is not spec.prefix")));
        }
        // An anchor that an admin provided is never deleted with the federation, whatever the deletion policy.
        if !is_provided && self.is_ours(&secret) {
            self.put(&name, Some(&secret), Files::new()).await?;
        }
        Ok(anchor)
    }

    /// Keeps a site's invitation up to date, and returns its token. Until there is a face to name in the invitation,
    /// the Secret holds only the token.
    async fn invite(&self, anchor: &Identity, site: &str, faces: &[String]) -> Result<Token, Failure> {
        let name = self.federation.names.invitation(site);
        let secret = self.get(&name).await?;
        let kept = secret.as_ref().and_then(|secret| text(secret, "token").ok());
        let token = kept.as_deref().map_or_else(Token::generate, Token::from);
        let mut files = Files::from([file("token", token.reveal())]);
        if !faces.is_empty() {
            let faces: Result<_, _> = faces.iter().map(|face| face.parse()).collect();
            let invitation = Invitation {
                prefix: self.federation.prefix.clone(),
                fingerprint: anchor.certificate().fingerprint(),
                faces: faces.map_err(|error| Invalid::new("spec.expose.host", error))?,
                site: Some(site.into()),
                email: None,
                token: Some(token.clone()),
            };
            files.extend([file("invitation", invitation.to_string())]);
        }
        self.put(&name, secret.as_ref(), files).await?;
        Ok(token)
    }

    async fn received_invitation(&self) -> Result<Invitation, Failure> {
        let (name, spec) = (self.federation.invitation_secret(), &self.federation.spec);
        let unusable = |problem: String| Failure::Invitation(format!("the Secret {name} {problem}"));
        let secret = self.get(&name).await?;
        let secret =
            secret.ok_or_else(|| unusable("does not exist; ask the first site for an invitation".into()))?;
        let parsed = text(&secret, "invitation")
            .and_then(|text| text.parse::<Invitation>().map_err(|error| error.to_string()));
        let invitation = parsed.map_err(|problem| unusable(format!("is no invitation: {problem}")))?;
        let Some(site) = &invitation.site else {
            return Err(unusable("invites a user and not a site".into()));
        };
        if *site != spec.site || invitation.prefix != self.federation.prefix {
            let prefix = &invitation.prefix;
            return Err(unusable(format!(
                "is for the site {site} under {prefix}; spec.site and spec.prefix must match"
            )));
        }
        Ok(invitation)
    }

    /// Keeps the admin's identity and client settings, as single files for pods and as an archive for people.
    /// `noc` is the fingerprint of the NOC's anchor, and its address.
    async fn admin(
        &self,
        anchor: &Identity,
        endpoints: &[String],
        noc: Option<(&str, SocketAddr)>,
    ) -> Result<Option<Note>, Failure> {
        let Federation { names, prefix, .. } = self.federation;
        let (name, now) = (names.child("admin"), UnixTime::now());
        let secret = self.get(&name).await?;
        let kept = secret.as_ref().and_then(|secret| read_admin(secret, anchor.certificate()));
        let (mut admin, mut problem) = (Admin::keep_or_issue(kept, anchor, prefix, now), None);
        if let Some((_, address)) = noc.filter(|(current, _)| admin.needs_the_noc(anchor, current, now)) {
            match admin.renewed(anchor, prefix, address).await {
                Ok(renewed) => admin = renewed,
                Err(cause) => {
                    let message =
                        format!("the Secret {name} has no new certificate from the current anchor: {cause}");
                    problem = Some(Note::new("AdminNotRenewed", message));
                }
            }
        }
        let mut files = identity_files(&admin.identity);
        files.extend([
            file(ANCHOR_FILE, anchor.certificate().to_text()),
            file("client.yaml", files::client(self.federation, endpoints)),
        ]);
        let archive = archive(&names.name, &files).expect("an archive in memory cannot fail to be written");
        files.extend([file("settings.tar", archive), file(ISSUER_FILE, admin.issuer.to_text())]);
        self.put(&name, secret.as_ref(), files).await?;
        Ok(problem)
    }

    async fn get(&self, name: &str) -> Result<Option<Secret>, Failure> {
        self.secrets.get_opt(name).await.map_err(Failure::api(format!("read the Secret {name}")))
    }

    fn is_ours(&self, secret: &Secret) -> bool {
        secret.labels().get(FEDERATION) == Some(&self.federation.names.name)
    }

    /// Writes these files into a Secret, and makes it follow the deletion policy. A new Secret is created rather than
    /// applied. If two keys are generated at once, the second is then refused and cannot overwrite the first.
    async fn put(&self, name: &str, existing: Option<&Secret>, files: Files) -> Result<(), Failure> {
        let names = &self.federation.names;
        let (owners, guards) = (retention_owners(self.federation), names::pruning_guards());
        let failed = Failure::api(format!("write the Secret {name}"));
        let Some(secret) = existing else {
            let metadata = json!({"name": name, "labels": names.labels(), "annotations": guards, "ownerReferences": owners});
            let metadata = serde_json::from_value(metadata).expect("this is metadata");
            let options = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
            let secret = Secret { metadata, data: Some(files), ..Secret::default() };
            return self.secrets.create(&options, &secret).await.map(drop).map_err(failed);
        };
        if !self.is_ours(secret) {
            return Err(Failure::NameTaken(format!("Secret {name}")));
        }
        let owner = owner(&secret.metadata);
        if owner.is_some() && owner != names.uid {
            return Err(Failure::Leftover(format!("the Secret {name}")));
        }
        let holds = |(key, content)| secret.data.as_ref().and_then(|data| data.get(key)) == Some(content);
        if files.iter().all(holds) && owner.is_none() == owners.is_null() && names::has_pruning_guards(secret)
        {
            return Ok(());
        }
        let metadata = json!({"annotations": guards, "ownerReferences": owners, "resourceVersion": secret.metadata.resource_version});
        let options = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        let patch = Patch::Merge(json!({"metadata": metadata, "data": files}));
        self.secrets.patch(name, &options, &patch).await.map(drop).map_err(failed)
    }
}

fn file(name: &str, content: impl AsRef<[u8]>) -> (String, ByteString) {
    (name.into(), ByteString(content.as_ref().into()))
}

fn text(secret: &Secret, key: &str) -> Result<String, String> {
    let content =
        secret.data.as_ref().and_then(|data| data.get(key)).ok_or(format!("it has no key {key}"))?;
    decode_text(&content.0).map_err(|problem| format!("{key}: {problem}"))
}

fn identity_files(identity: &Identity) -> Files {
    [file(KEY_FILE, identity.key().to_pem()), file(CERTIFICATE_FILE, identity.certificate().to_text())].into()
}

fn read_identity(secret: &Secret) -> Result<Identity, String> {
    let key =
        SigningKey::from_pem(&text(secret, KEY_FILE)?).map_err(|error| format!("{KEY_FILE}: {error}"))?;
    let certificate = Certificate::from_text(&text(secret, CERTIFICATE_FILE)?);
    let certificate = certificate.map_err(|error| format!("{CERTIFICATE_FILE}: {error}"))?;
    Identity::new(key, certificate).ok_or("the certificate is for another key".into())
}

/// The admin in a Secret, unless that is damaged or was made for a federation with another anchor.
fn read_admin(secret: &Secret, first_anchor: &Certificate) -> Option<Admin> {
    let certificate = |key| Certificate::from_text(&text(secret, key).ok()?).ok();
    let anchor =
        certificate(ANCHOR_FILE).filter(|anchor| anchor.fingerprint() == first_anchor.fingerprint())?;
    Some(Admin { identity: read_identity(secret).ok()?, issuer: certificate(ISSUER_FILE).unwrap_or(anchor) })
}

/// A tar archive of one folder. The same files give the same bytes, so an unchanged Secret is not written again.
fn archive(folder: &str, files: &Files) -> std::io::Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = tar::Header::new_ustar();
        header.set_size(content.0.len() as u64);
        header.set_mode(0o600);
        header.set_uid(0);
        header.set_gid(0);
        // GNU tar warns of a time of zero.
        header.set_mtime(946_684_800);
        archive.append_data(&mut header, format!("{folder}/{name}"), content.0.as_slice())?;
    }
    archive.into_inner()
}
