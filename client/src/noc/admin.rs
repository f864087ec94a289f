//! Giving orders to the NOC.

use std::time::Duration;

use hydra_ndn::face::ExpressError;
use hydra_ndn::packet::NackReason;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Data, FaceUri, Interest, fetch};
use hydra_protocol::Status;
use hydra_protocol::admin::{ListedUser, Order, Receipt, Rights, Site, UserInvite, UserList};
use hydra_protocol::identity::Identity;
use hydra_protocol::invitation::{Invitation, Token};
use hydra_protocol::reply::Reply;
use hydra_protocol::signed::{self, Signed, Statement};
use hydra_protocol::trust::Trust;

use super::{Noc, NocError, connect, untrusted};

const ATTEMPTS: usize = 4;
const BUSY_PAUSE: Duration = Duration::from_millis(500);

/// Gives orders to the NOC.
#[derive(Clone, Debug)]
pub struct Admin {
    noc: Noc,
    identity: Identity,
    own_faces: Vec<FaceUri>,
}

impl Admin {
    /// Signs orders as `identity`. If the NOC names no faces for an invitation, the TCP faces in `own_faces`
    /// are used.
    pub fn new(noc: Noc, identity: Identity, own_faces: &[FaceUri]) -> Self {
        let own_faces = own_faces.iter().filter(|uri| matches!(uri, FaceUri::Tcp { .. })).cloned().collect();
        Self { noc, identity, own_faces }
    }

    /// The trust rules as they were when the NOC was reached.
    pub fn trust(&self) -> &Trust {
        &self.noc.trust
    }

    /// Sends one order, with a few retries. The change is on the NOC's disk when this returns.
    pub async fn order(&self, order: &Order) -> Result<Receipt, NocError> {
        let mut attempts_left = ATTEMPTS;
        loop {
            attempts_left -= 1;
            let command =
                signed::command(self.trust().names().admin(), order, &self.identity, UnixTime::now());
            match self.send(command).await {
                Err(NocError::Unreachable(_)) if attempts_left > 0 => tokio::time::sleep(BUSY_PAUSE).await,
                outcome => return outcome,
            }
        }
    }

    /// Sends a command that is already signed, without retries.
    pub async fn send(&self, command: Interest) -> Result<Receipt, NocError> {
        let data = connect(&self.noc.dialer).await?.express(command).await.map_err(|cause| match cause {
            ExpressError::Nack(NackReason::Congestion) => NocError::Unreachable("it is busy".into()),
            other => NocError::Unreachable(other.to_string()),
        })?;
        let Reply { status, reason, body, .. } = self.open(data)?;
        match status {
            Status::Ok => Receipt::decode_value(body.unwrap_or_default()).map_err(untrusted),
            _ => Err(NocError::Refused(
                status.because(reason.unwrap_or_default().replace(char::is_control, " ")),
            )),
        }
    }

    /// Puts a user on the allow-list. The invitation holds a one-time code if `prefer_code` is set
    /// or the NOC has no mail server; otherwise the user is mailed a PIN on enrolling.
    pub async fn invite_user(&self, rights: Rights, prefer_code: bool) -> Result<Invitation, NocError> {
        let (email, code) = (Some(rights.email.clone()), Token::generate());
        let receipt =
            self.order(&Order::InviteUser(UserInvite { rights, code: code.digest(), prefer_code })).await?;
        let token = (prefer_code || !receipt.mails).then_some(code);
        Ok(Invitation { email, token, ..self.invitation(receipt) })
    }

    /// Admits the nodes of a site, under a new token that replaces any earlier one.
    pub async fn invite_site(&self, site: &str) -> Result<Invitation, NocError> {
        let token = Token::generate();
        let receipt =
            self.order(&Order::InviteSite(Site { name: site.into(), token_sha256: token.digest() })).await?;
        Ok(Invitation { site: Some(site.into()), token: Some(token), ..self.invitation(receipt) })
    }

    /// Fetches the allow-list. Like the policy, it is signed and public.
    pub async fn users(&self) -> Result<Vec<ListedUser>, NocError> {
        let wire =
            fetch::latest(&connect(&self.noc.dialer).await?, &self.trust().names().user_list(), None).await;
        let wire = wire.map_err(|cause| NocError::Unreachable(cause.to_string()))?;
        Ok(self.open::<UserList>(Data::decode(wire).map_err(untrusted)?)?.users)
    }

    fn invitation(&self, receipt: Receipt) -> Invitation {
        Invitation {
            prefix: self.trust().names().clone(),
            fingerprint: self.trust().anchor().fingerprint(),
            faces: if receipt.faces.is_empty() { self.own_faces.clone() } else { receipt.faces },
            site: None,
            email: None,
            token: None,
        }
    }

    /// Decodes a statement and checks that the anchor signed it. A new anchor that has just taken over is
    /// accepted too, if its certificate is signed by the anchor that this client knows.
    fn open<T: Statement + Clone>(&self, data: Data) -> Result<T, NocError> {
        let (signed, anchor) = (Signed::<T>::from_data(data).map_err(untrusted)?, self.trust().anchor());
        let signer = signed.certificate();
        let is_anchor = signer.public_key() == anchor.public_key()
            || signer.identity() == anchor.identity() && anchor.verifies(signer.signature());
        if !is_anchor && self.trust().policy().anchors.contains(signer) {
            return Err(untrusted(
                "it is signed by an earlier anchor; if the NOC has lost the current anchor's key, restore it from a backup",
            ));
        }
        if !is_anchor || !signer.verifies(&signed.data().signature().map_err(untrusted)?) {
            return Err(untrusted("it is not signed by the anchor"));
        }
        Ok(signed.body().clone())
    }
}
