//! What admins ask of the NOC.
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
    /// `P/NOC/admin`: where orders go.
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
        /// The user, and what is granted at once.
        128 => pub rights: Rights,
        /// A one-time code, which the NOC keeps if it cannot mail a PIN or `prefer_code` is set.
        129 => pub code: TokenDigest,
        /// Whether to use the code even though there is a mail server.
        130 => pub prefer_code: bool,
    }

    /// Rights of one user, to give or to take away.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Rights {
        /// The user.
        128 => pub email: Email,
        /// Where they may publish.
        #[serde(default)]
        129 => pub namespaces: Vec<Namespace>,
        /// Whether they are an admin.
        #[serde(default)]
        130 => pub admin: bool,
    }

    /// A site, and the token that admits its nodes.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    pub struct Site {
        /// The last label of its nodes' names.
        128 => pub name: String,
        /// The digest of its token.
        129 => pub token_sha256: TokenDigest,
    }

    /// Another organisation's anchor, and where those whom it certifies may publish.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ForeignRights {
        /// The anchor.
        6 => pub anchor: Certificate,
        /// The namespaces.
        128 => pub namespaces: Vec<Namespace>,
    }

    /// The answer to an order that was carried out.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Receipt {
        /// The version of the policy that holds the change.
        128 => pub policy_version: u64,
        /// The faces to write into an invitation.
        129 => pub faces: Vec<FaceUri>,
        /// Whether the NOC can mail a PIN.
        130 => pub mails: bool,
    }

    /// A user on the allow-list.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
    pub struct ListedUser {
        /// The user and their rights.
        #[serde(flatten)]
        128 => pub rights: Rights,
        /// The keys for which the NOC has issued a certificate that is still good.
        129 => pub keys: Vec<Name>,
    }

    /// The allow-list.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct UserList {
        /// Everyone on it.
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
    /// Ends a user's rights and revokes their certificates. Their files stay.
    129 => RemoveUser(Email),
    /// Adds to a listed user's rights.
    130 => Grant(Rights),
    /// Ends some of a user's rights.
    131 => Withdraw(Rights),
    /// Admits a site's nodes, or replaces its token.
    132 => InviteSite(Site),
    /// Voids a site's token. Its enrolled nodes stay.
    133 => CloseSite(String),
    /// Takes a node off the roster, revokes its certificates and bars its name.
    134 => RemoveNode(NodeName),
    /// Lets a removed node's name enrol again.
    135 => ReadmitNode(NodeName),
    /// Asks a node to hand its copies over and leave.
    136 => Drain(NodeName),
    /// Lets a node stay after all.
    137 => Undrain(NodeName),
    /// Revokes every certificate of a key, given the name of the key or of one of them.
    138 => Revoke(Name),
    /// Accepts another organisation's anchor for some namespaces.
    139 => AcceptAnchor(ForeignRights),
    /// Ends all the rights of the foreign anchors that have this identity.
    140 => DropAnchor(Name),
    /// Replaces the anchor that has this fingerprint, if it is still the current one.
    141 => RollAnchor([u8; 32]),
    /// Exempts a file or a namespace from expiry.
    142 => Pin(Namespace),
    /// Takes a pin away.
    143 => Unpin(Namespace),
    /// Limits a namespace, or changes its limit.
    144 => SetQuota(Quota),
    /// Takes a namespace's limit away.
    145 => DropQuota(Namespace),
    /// Has copies move to the nodes that now rank best for them.
    146 => Rebalance(()),
}

/// For the NOC's log. It leaves out even the digests of secrets.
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
