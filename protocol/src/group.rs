//! Group messages: the entries of each node's signed log. Every node applies all the logs to build the global
//! view.

use std::fmt;

use bytes::Bytes;
use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{DecodeError, Field, Reader, Value, Writer, types};

use crate::deletion::Deletion;
use crate::identity::Identity;
use crate::manifest::{Manifest, VersionKey};
use crate::signed::{Signed, Statement};
use crate::{Names, NodeName};

/// The most records in one message. The limit keeps the largest message well within the size of a chunk.
pub const MAX_RECORDS: usize = 48;

hydra_ndn::tlv_enum! {
    /// Whether a node is active, is leaving the federation, or has left it.
    #[derive(Default, serde::Serialize)]
    pub enum Standing {
        /// The node accepts and keeps copies.
        #[default]
        Active = 0,
        /// The node accepts no new copies, and other nodes are copying the ones that it has.
        Leaving = 1,
        /// Everything that the node holds has enough copies elsewhere, so the node may be switched off.
        Left = 2,
    }
}

hydra_ndn::tlv_struct! {
    /// A node with one particular disk. A node whose disk is wiped becomes a new holder, and the old holder's
    /// copies no longer count.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct Holder {
        /// The node's name, which stays the same when its disk is wiped.
        128 => pub node: NodeName,
        /// When the disk was first used, in Unix seconds. It is the bootstrap time in State Vector Sync.
        129 => pub incarnation: u64,
    }

    /// A new version, and where its coordinator placed it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Insertion {
        /// The manifest, signed by the publisher.
        6 => pub manifest: Signed<Manifest>,
        /// The holders that accepted the upload. Each counts as having claimed the version.
        128 => pub placed: Vec<Holder>,
    }

    /// A version and a time at which it was used.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Usage {
        /// The version that was used.
        128 => pub key: VersionKey,
        /// When it was used.
        129 => pub at: UnixTime,
    }

    /// One entry of a node's log.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct GroupMessage {
        /// The holder whose log contains the message, and who must sign it.
        128 => pub author: Holder,
        /// The message's number in that log, from 1.
        129 => pub sequence: u64,
        /// The author's policy version. A reader needs at least this version to check the records.
        130 => pub policy_version: u64,
        /// The events, in order: at most [`MAX_RECORDS`].
        131 => pub records: Vec<Record>,
    }
}

hydra_ndn::tlv_struct! {
    /// The record that a user has deleted versions, which now wait in the [trash](crate::trash).
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Trashing {
        /// What the user signed. When the time is over, a node logs it again as a [`Record::Delete`].
        6 => pub deletion: Signed<Deletion>,
        /// When the versions' time in the trash is over.
        128 => pub until: UnixTime,
    }
}

impl Trashing {
    const RECORD_TYPE: u32 = 137;

    /// The record to log.
    pub fn to_record(&self) -> Record {
        Record::Unknown(Self::RECORD_TYPE, self.to_value())
    }

    /// The content of `record`, if it is of this kind.
    pub fn in_record(record: &Record) -> Option<Self> {
        let Record::Unknown(Self::RECORD_TYPE, value) = record else { return None };
        Self::decode_value(value.clone()).ok()
    }
}

/// One event in a group message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A user published a version.
    Insert(Insertion),
    /// A user deleted versions.
    Delete(Signed<Deletion>),
    /// The author is fetching a version.
    Claim(VersionKey),
    /// The author has synced all of a version.
    Store(VersionKey),
    /// The author does not have a version, and is not fetching it.
    Release(VersionKey),
    /// The author has begun to leave, has left, or has become active again.
    Leave(Standing),
    /// A version was read at the author. It is logged only while the policy expires unused files.
    Use(Usage),
    /// The author votes to expire a version, because it has been unused for too long since this time.
    Unused(Usage),
    /// The author has finished its part of the rebalance that was requested at this time.
    Rebalanced(UnixTime),
    /// A kind of record that the first release did not have. A released program may match on every variant, so this
    /// list cannot grow. The record is a [`Trashing`], or else comes from a later release and cannot be applied.
    Unknown(u32, Bytes),
}

impl Value for Record {
    fn encode_value(&self, out: &mut Writer) {
        match self {
            Self::Insert(insertion) => insertion.put(128, out),
            Self::Delete(deletion) => deletion.put(129, out),
            Self::Claim(key) => key.put(130, out),
            Self::Store(key) => key.put(131, out),
            Self::Release(key) => key.put(132, out),
            Self::Leave(standing) => standing.put(133, out),
            Self::Use(usage) => usage.put(134, out),
            Self::Unused(usage) => usage.put(135, out),
            Self::Rebalanced(asked) => asked.put(136, out),
            Self::Unknown(typ, value) => value.put(*typ, out),
        }
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let (typ, value) = Reader::new(value).next_element()?.ok_or(DecodeError::Truncated)?;
        match typ {
            128 => Value::decode_value(value).map(Self::Insert),
            129 => Value::decode_value(value).map(Self::Delete),
            130 => Value::decode_value(value).map(Self::Claim),
            131 => Value::decode_value(value).map(Self::Store),
            132 => Value::decode_value(value).map(Self::Release),
            133 => Value::decode_value(value).map(Self::Leave),
            134 => Value::decode_value(value).map(Self::Use),
            135 => Value::decode_value(value).map(Self::Unused),
            136 => Value::decode_value(value).map(Self::Rebalanced),
            _ => Ok(Self::Unknown(typ, value)),
        }
    }
}

impl Names {
    /// The name of a group message, in State Vector Sync's form.
    pub fn message(&self, author: &Holder, sequence: u64) -> Name {
        let group = self.node(&author.node).join(&self.group());
        group.with_number(types::TIMESTAMP, author.incarnation).with_number(types::SEQUENCE, sequence)
    }
}

impl Statement for GroupMessage {
    const TYPE: u32 = 133;
}

impl GroupMessage {
    /// Whether this release knows every record in it.
    pub fn is_understood(&self) -> bool {
        let is_known =
            |record| !matches!(record, &Record::Unknown(..)) || Trashing::in_record(record).is_some();
        self.records.iter().all(is_known)
    }

    /// Signs the message, under the packet name that the trust rules require.
    pub fn sign(self, names: &Names, author: &Identity) -> Signed<Self> {
        Signed::new(names.message(&self.author, self.sequence), self, author)
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.node, self.incarnation)
    }
}
