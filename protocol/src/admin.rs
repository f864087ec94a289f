//! The orders that admins send to the NOC (the network operations centre, which issues certificates and signs
//! the policy).
//!
//! An [`Order`] is a [signed command](crate::signed::command) to `P/NOC/admin`. The answer is a
//! [`Reply`](crate::reply::Reply) that the anchor signs, with a [`Receipt`] as its body. Orders are
//! not encrypted, so an admin makes tokens on their own machine and sends only their digests.
//! Sending an order twice changes no more than sending it once.

use std::fmt;

use bytes::Bytes;
use hydra_ndn::security::Certificate;
use hydra_ndn::tlv::{DecodeError, Field, Reader, Value, Writer};
use hydra_ndn::{FaceUri, Name};

use crate::invitation::TokenDigest;
use crate::policy::Quota;
use crate::{Email, Names, Namespace, NodeName};

impl Names {
    /// `P/NOC/admin`: the name to which admins send an [`Order`].
    pub fn admin(&self) -> Name {
        self.noc().child("admin")
    }

    /// `P/NOC/support`: where a node sends its [`Support`](crate::features::Support), as a signed command.
    pub fn support(&self) -> Name {
        self.noc().child("support")
    }

    /// `P/NOC/users`: the signed [`UserList`], as a segmented object.
    pub fn user_list(&self) -> Name {
        self.noc().child("users")
    }
}

hydra_ndn::tlv_struct! {
    /// Puts a user on the allow-list.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct UserInvite {
        /// The user's address, and the rights that the invitation grants.
        128 => pub rights: Rights,
        /// The digest of a one-time code. The NOC keeps it if it cannot mail a PIN, or if `prefer_code` is
        /// set.
        129 => pub code: TokenDigest,
        /// Whether to use the code even though there is a mail server.
        130 => pub prefer_code: bool,
    }

    /// Rights of one user, to give or to take away.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Rights {
        /// The address that identifies the user.
        128 => pub email: Email,
        /// The namespaces under which the user may publish.
        #[serde(default)]
        129 => pub namespaces: Vec<Namespace>,
        /// The right to publish and delete anywhere, and to change the policy.
        #[serde(default)]
        130 => pub admin: bool,
    }

    /// A site, and the token that admits its nodes.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    pub struct Site {
        /// The `<site>` in the node names `<node>.<site>`.
        128 => pub name: String,
        /// The digest of the site's join token. The token itself is never sent in an order.
        129 => pub token_sha256: TokenDigest,
    }

    /// Another organisation's trust anchor, and the rights of the people whom it certifies.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ForeignRights {
        /// The other organisation's anchor certificate.
        6 => pub anchor: Certificate,
        /// The namespaces under which those people may publish.
        128 => pub namespaces: Vec<Namespace>,
    }

    /// The answer to an order that was carried out.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Receipt {
        /// The version of the policy that contains the change.
        128 => pub policy_version: u64,
        /// The addresses that an invitation should give for reaching the NOC. The list may be empty.
        129 => pub faces: Vec<FaceUri>,
        /// Whether the NOC can mail a PIN.
        130 => pub mails: bool,
    }

    /// A user on the allow-list.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
    pub struct ListedUser {
        /// The user's address and current rights.
        #[serde(flatten)]
        128 => pub rights: Rights,
        /// The names of the user's keys that have a valid certificate from the NOC.
        129 => pub keys: Vec<Name>,
    }

    /// The allow-list: the users who may enrol.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct UserList {
        /// Every user on the list.
        128 => pub users: Vec<ListedUser>,
    }
}

impl crate::signed::Statement for UserList {
    const TYPE: u32 = 160;
}

macro_rules! orders {
    ($($(#[$meta:meta])* $typ:literal => $variant:ident($ty:ty),)*) => {
        /// One change to the federation's rules.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Order { $($(#[$meta])* $variant($ty),)* }

        impl Value for Order {
            fn encode_value(&self, out: &mut Writer) {
                match self { $(Self::$variant(operand) => operand.put($typ, out),)* }
            }

            fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
                match Reader::new(value).next_element()?.ok_or(DecodeError::Truncated)? {
                    $(($typ, operand) => Value::decode_value(operand).map(Self::$variant),)*
                    (unknown, _) => Err(DecodeError::Unexpected(unknown)),
                }
            }
        }
    };
}

orders! {
    /// Lets a user enrol.
    128 => InviteUser(UserInvite),
    /// Ends a user's rights and revokes the user's certificates. The user's files are not deleted.
    129 => RemoveUser(Email),
    /// Adds to a listed user's rights.
    130 => Grant(Rights),
    /// Ends some of a user's rights.
    131 => Withdraw(Rights),
    /// Admits a site's nodes, or replaces its token.
    132 => InviteSite(Site),
    /// Cancels a site's join token. Nodes that have already enrolled are not affected.
    133 => CloseSite(String),
    /// Takes a node off the roster, revokes its certificates, and stops its name from enrolling again.
    134 => RemoveNode(NodeName),
    /// Lets a removed node's name enrol again.
    135 => ReadmitNode(NodeName),
    /// Asks a node to move its copies to other nodes and then leave.
    136 => Drain(NodeName),
    /// Cancels a [`Self::Drain`], so that the node stays.
    137 => Undrain(NodeName),
    /// Revokes every certificate of a key. The operand names the key or one of its certificates.
    138 => Revoke(Name),
    /// Accepts another organisation's anchor for some namespaces.
    139 => AcceptAnchor(ForeignRights),
    /// Ends all the rights of the foreign anchors that have this identity.
    140 => DropAnchor(Name),
    /// Replaces the anchor that has this fingerprint, if it is still the current one.
    141 => RollAnchor([u8; 32]),
    /// Exempts a file or a namespace from expiry.
    142 => Pin(Namespace),
    /// Removes a [`Self::Pin`], so that the files can expire again.
    143 => Unpin(Namespace),
    /// Sets or changes the quota of a namespace.
    144 => SetQuota(Quota),
    /// Removes the quota of a namespace.
    145 => DropQuota(Namespace),
    /// Asks the nodes to move each copy to the nodes that now rank best for it.
    146 => Rebalance(()),
}

/// Describes the order for the NOC's log. It prints no secret, and no digest of one.
impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InviteUser(invite) => write!(f, "invite {}", invite.rights),
            Self::RemoveUser(email) => write!(f, "remove {email}"),
            Self::Grant(rights) => write!(f, "grant {rights}"),
            Self::Withdraw(rights) => write!(f, "withdraw {rights}"),
            Self::InviteSite(site) => write!(f, "invite the site {}", site.name),
            Self::CloseSite(site) => write!(f, "close the site {site}"),
            Self::RemoveNode(node) => write!(f, "remove the node {node}"),
            Self::ReadmitNode(node) => write!(f, "readmit the node {node}"),
            Self::Drain(node) => write!(f, "drain {node}"),
            Self::Undrain(node) => write!(f, "stop draining {node}"),
            Self::Revoke(name) => write!(f, "revoke {name}"),
            Self::AcceptAnchor(rights) => {
                write!(f, "accept {} for {:?}", rights.anchor.name(), rights.namespaces)
            }
            Self::DropAnchor(identity) => write!(f, "drop the anchors of {identity}"),
            Self::RollAnchor(_) => f.write_str("roll the anchor over"),
            Self::Pin(namespace) => write!(f, "pin {namespace}"),
            Self::Unpin(namespace) => write!(f, "unpin {namespace}"),
            Self::SetQuota(quota) => write!(f, "limit {} to {} bytes", quota.namespace, quota.bytes),
            Self::DropQuota(namespace) => write!(f, "drop the quota of {namespace}"),
            Self::Rebalance(()) => f.write_str("rebalance"),
        }
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}{}", self.email, self.namespaces, if self.admin { " as admin" } else { "" })
    }
}
