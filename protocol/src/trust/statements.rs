//! The rule for each kind of signed statement.

use hydra_ndn::Name;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;

use super::{MAX_CLOCK_SKEW, Principal, Trust, Verified, When, check_signature, unauthenticated};
use crate::catalogue::{DeletionSummary, ManifestSummary, Snapshot};
use crate::deletion::{Deletion, MAX_DELETED_VERSIONS};
use crate::group::{GroupMessage, Holder, Record, Trashing};
use crate::manifest::{Manifest, Role};
use crate::reply::Reply;
use crate::signed::Signed;
use crate::{NodeName, Refusal, Status};

impl Trust {
    /// Checks that a manifest is that of a version, and that its signer may publish under its name.
    pub fn manifest(&self, signed: Signed<Manifest>, when: When) -> Result<Verified<Manifest>, Refusal> {
        if matches!(signed.role(), Role::Extent { .. }) {
            return Err(Status::BadRequest.because("the manifest is that of an extent, and not of a version"));
        }
        self.version_or_extent(signed, when)
    }

    /// Like [`Self::manifest`], but also accepts the manifest of an extent.
    pub fn version_or_extent(
        &self,
        signed: Signed<Manifest>,
        when: When,
    ) -> Result<Verified<Manifest>, Refusal> {
        let (manifest, role) = (signed.body(), signed.role());
        let signer =
            self.publisher(&signed, &role.packet_name(self.names(), &manifest.name, manifest.version), when)?;
        check_dated(&signed, manifest.created, when)?;
        self.may_publish(&signer, &manifest.name, when)?;
        let is_bad_extent = matches!(role, Role::Extent { start, .. }
            if manifest.size == 0 || start.checked_add(manifest.size).is_none());
        if !manifest.is_within_limits() || is_bad_extent {
            return Err(Status::BadRequest.because("a field of the manifest is out of range"));
        }
        Ok(Verified(signed))
    }

    /// Checks that a deletion's signer may delete under its name. The global view decides later which
    /// versions the deletion removes, because those versions may not have arrived yet.
    pub fn deletion(&self, signed: Signed<Deletion>, when: When) -> Result<Verified<Deletion>, Refusal> {
        let deletion = signed.body();
        let signer = self.publisher(&signed, &self.names().deletion(&deletion.name), when)?;
        check_dated(&signed, deletion.created, when)?;
        self.may_publish(&signer, &deletion.name, when)?;
        if deletion.as_admin && !self.may_delete_any(&signer, &deletion.name, when) {
            return Err(Status::Unauthorized.because(format_args!("{signer} is not an admin")));
        }
        if !(1..=MAX_DELETED_VERSIONS).contains(&deletion.versions.len()) {
            return Err(Status::BadRequest.because("the deletion names no version, or too many"));
        }
        Ok(Verified(signed))
    }

    /// Checks that a group message is signed by its author, and that every insert and delete in it is signed
    /// by a user who has the right. A node therefore cannot invent an insert or a delete.
    pub fn message(&self, signed: Signed<GroupMessage>) -> Result<Verified<GroupMessage>, Refusal> {
        let message = signed.body();
        self.check_author(&signed, &message.author, message.sequence)?;
        for record in &message.records {
            match record {
                Record::Insert(insertion) => {
                    drop(self.version_or_extent(insertion.manifest.clone(), When::Ever)?)
                }
                Record::Delete(deletion) => drop(self.deletion(deletion.clone(), When::Ever)?),
                Record::Unused(_) => self.check_expiry_was_on()?,
                _ => {
                    if let Some(trashing) = Trashing::in_record(record) {
                        self.deletion(trashing.deletion, When::Ever)?;
                    }
                }
            }
        }
        Ok(Verified(signed))
    }

    /// Checks that every insert and delete in a page of a snapshot is signed by a user who has the right. It
    /// cannot check that the page is complete, or which nodes hold which copies. For those, the sender is
    /// trusted.
    pub fn check_snapshot(&self, snapshot: &Snapshot) -> Result<(), Refusal> {
        let unsigned =
            || Status::Unauthorized.because("an entry of the snapshot is not what its user signed");
        let (mut manifests, mut deletions) = (snapshot.manifests.iter(), snapshot.deletions.iter());
        for entry in &snapshot.page.entries {
            if let Some(facts) = &entry.facts {
                let signed =
                    manifests.next().filter(|m| m.key() == entry.key && ManifestSummary::of(m) == *facts);
                self.version_or_extent(signed.ok_or_else(unsigned)?.clone(), When::Ever)?;
            }
            for deleter in &entry.deleters {
                let names_it = |d: &Deletion| d.name == entry.key.name && d.versions.contains(&entry.key.id);
                let signed = deletions
                    .next()
                    .filter(|d| names_it(d.body()) && DeletionSummary::of(d) == deleter.as_signed());
                self.deletion(signed.ok_or_else(unsigned)?.clone(), When::Ever)?;
            }
            if !entry.votes.is_empty() {
                self.check_expiry_was_on()?;
            }
        }
        if manifests.len() + deletions.len() == 0 { Ok(()) } else { Err(unsigned()) }
    }

    pub(super) fn check_author<T>(
        &self,
        signed: &Signed<T>,
        author: &Holder,
        sequence: u64,
    ) -> Result<(), Refusal> {
        match self.signer(signed, &self.names().message(author, sequence), When::Ever)? {
            Principal::Node(node) if node == author.node => Ok(()),
            other => Err(Status::Unauthorized.because(format_args!("{other} signed for {}", author.node))),
        }
    }

    fn check_expiry_was_on(&self) -> Result<(), Refusal> {
        let never = || Status::Unauthorized.because("this federation has never let files expire");
        self.policy().expiry_since.map(drop).ok_or_else(never)
    }

    /// Checks that a reply to the Interest named `asked` is signed by a node with a valid certificate, and
    /// returns that node.
    pub fn reply(&self, signed: &Signed<Reply>, asked: &Name, now: UnixTime) -> Result<NodeName, Refusal> {
        match self.signer(signed, asked, When::Now(now))? {
            Principal::Node(node) => Ok(node),
            other => Err(Status::Unauthorized.because(format_args!("{other} is not a node"))),
        }
    }

    /// Like [`Self::signer`], but remembers a right signature so that it is not checked again. The certificate is
    /// part of the packet, and its validity and rights are checked every time.
    fn publisher<T>(&self, signed: &Signed<T>, name: &Name, when: When) -> Result<Principal, Refusal> {
        let digest = sha256(signed.data().wire());
        if self.0.well_signed.lock().get(&digest).is_some() && signed.data().name() == name {
            return self.principal(signed.certificate(), when);
        }
        let signer = self.signer(signed, name, when)?;
        self.0.well_signed.lock().put(digest, ());
        Ok(signer)
    }

    fn signer<T>(&self, signed: &Signed<T>, name: &Name, when: When) -> Result<Principal, Refusal> {
        let signer = self.principal(signed.certificate(), when)?;
        check_signature(signed.certificate(), &signed.data().signature()?)?;
        if signed.data().name() != name {
            return Err(unauthenticated("the packet's name does not match what it states"));
        }
        Ok(signer)
    }
}

/// Checks that a statement is dated within its certificate's validity. Such a statement stays valid after the
/// certificate expires.
fn check_dated<T>(signed: &Signed<T>, created: UnixTime, when: When) -> Result<(), Refusal> {
    if !signed.certificate().validity().contains(created) {
        return Err(unauthenticated(format_args!(
            "it is dated {created}, when its certificate was not valid"
        )));
    }
    match when {
        // A large file can take a long time to sync after it is signed, so only a date in the future is
        // refused.
        When::Now(now) if created > now + MAX_CLOCK_SKEW => Err(unauthenticated(format_args!(
            "it is dated {created}, and the time here is {now}; check the clocks"
        ))),
        _ => Ok(()),
    }
}
