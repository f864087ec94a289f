//! The services of a node, and their names after the prefix.

use hydra_ndn::Name;
use hydra_ndn::tlv::types;

use super::{BadName, FileName, Namespace};
use crate::chunk::ChunkId;

/// A service whose name is one word, and whose arguments are the Interest's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verb {
    /// A user opens an upload with an [`Insert`](crate::command::Insert).
    Insert,
    /// A user sends an [`Offer`](crate::command::Offer).
    Offer,
    /// A user ends an upload with a [`Commit`](crate::command::Commit).
    Commit,
    /// A user cancels the upload with this [`UploadId`], and the coordinator passes that on to the holders.
    Cancel,
    /// A user sends a signed [`Deletion`](crate::command::Deletion).
    Delete,
    /// A coordinator passes a user's signed Insert to a holder.
    Reserve,
    /// A coordinator passes a user's signed Offer to a holder.
    Stage,
    /// A coordinator asks for the lock on a name, and sends the signed manifest. It is called `seal` on the
    /// wire, but has nothing to do with encryption.
    Seal,
    /// A coordinator sends a holder a [`StoreRequest`](crate::peer::StoreRequest).
    Store,
    /// A node asks another to read its log up to a [`Position`](crate::peer::Position).
    CatchUp,
    /// A node asks for the messages from a [`Position`](crate::peer::Position) on.
    Log,
    /// A node sends its [`Heartbeat`](crate::heartbeat::Heartbeat) and asks for the other's.
    Heartbeat,
    /// A node asks for another's [`Progress`](crate::peer::Progress).
    Progress,
    /// A node sends a [`SnapshotRequest`](crate::catalogue::SnapshotRequest).
    Snapshot,
    /// A node that wants to drop its copy of this [`VersionKey`](crate::manifest::VersionKey) asks whether
    /// the other node holds the version now.
    Confirm,
}

/// A verb and the name component that stands for it.
struct VerbName {
    verb: Verb,
    typ: u32,
    text: &'static str,
}

/// The name component of each verb. `insert` and `delete` are generic components, so no file name may begin
/// with them. The others are keyword components, which cannot clash with a file name.
const VERBS: [VerbName; 15] = [
    VerbName { verb: Verb::Insert, typ: types::GENERIC, text: "insert" },
    VerbName { verb: Verb::Delete, typ: types::GENERIC, text: "delete" },
    VerbName { verb: Verb::Offer, typ: types::KEYWORD, text: "offer" },
    VerbName { verb: Verb::Commit, typ: types::KEYWORD, text: "commit" },
    VerbName { verb: Verb::Cancel, typ: types::KEYWORD, text: "cancel" },
    VerbName { verb: Verb::Reserve, typ: types::KEYWORD, text: "reserve" },
    VerbName { verb: Verb::Stage, typ: types::KEYWORD, text: "stage" },
    VerbName { verb: Verb::Seal, typ: types::KEYWORD, text: "seal" },
    VerbName { verb: Verb::Store, typ: types::KEYWORD, text: "store" },
    VerbName { verb: Verb::CatchUp, typ: types::KEYWORD, text: "catch-up" },
    VerbName { verb: Verb::Log, typ: types::KEYWORD, text: "log" },
    VerbName { verb: Verb::Heartbeat, typ: types::KEYWORD, text: "heartbeat" },
    VerbName { verb: Verb::Progress, typ: types::KEYWORD, text: "progress" },
    VerbName { verb: Verb::Snapshot, typ: types::KEYWORD, text: "snapshot" },
    VerbName { verb: Verb::Confirm, typ: types::KEYWORD, text: "confirm" },
];

/// The command id of an upload: random bytes that the client chooses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UploadId(pub [u8; 16]);

crate::byte_id!(UploadId);

/// A chunk of a running upload, by its place in an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UploadChunk {
    /// The id of the upload that offers the chunk.
    pub upload: UploadId,
    /// The offer's number within the upload, from 0.
    pub offer: u64,
    /// The chunk's index within the offer, from 0.
    pub index: u64,
}

/// What an Interest asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    /// See [`Verb`].
    Verb(Verb),
    /// `query/files`
    Files,
    /// `query/nodes`
    Nodes,
    /// `query/status`
    Status,
    /// `query/prefix/<p>`
    Prefix(Namespace),
    /// `query/file/<f>`
    File(FileName),
    /// `32=lookup/<f>`: the same answer as `File`. Fetching depends on it, so the policy cannot turn it off.
    Lookup(FileName),
    /// `32=chunk/<hash>`, followed by a segment number.
    Chunk(ChunkId),
    /// `32=upload/<id>/seq=<offer>/seq=<index>`, followed by a segment number.
    Upload(UploadChunk),
    /// `bootstrap/schema`, followed by a version and a segment number: the signed policy.
    Policy,
    /// `group`, followed by the protocol's version: a Sync Interest.
    Sync,
}

impl From<Verb> for Service {
    fn from(verb: Verb) -> Self {
        Self::Verb(verb)
    }
}

impl Service {
    /// The service's name after `base`.
    pub fn name_under(&self, base: &Name) -> Name {
        let query = |kind: &str| base.child("query").child(kind);
        match self {
            Self::Verb(verb) => {
                let name = VERBS.iter().find(|name| name.verb == *verb).expect("every verb is listed");
                base.with(name.typ, name.text.as_bytes())
            }
            Self::Files => query("files"),
            Self::Nodes => query("nodes"),
            Self::Status => query("status"),
            Self::Prefix(prefix) => query("prefix").join(&prefix.to_name()),
            Self::File(name) => query("file").join(&name.to_name()),
            Self::Lookup(name) => base.keyword("lookup").join(&name.to_name()),
            Self::Chunk(id) => base.keyword("chunk").child(id.0),
            Self::Upload(chunk) => base
                .keyword("upload")
                .child(chunk.upload.0)
                .with_number(types::SEQUENCE, chunk.offer)
                .with_number(types::SEQUENCE, chunk.index),
            Self::Policy => base.child("bootstrap").child("schema"),
            Self::Sync => base.child("group"),
        }
    }

    /// Returns `None` if `name` belongs to no service, and an error if the file name or prefix in it is
    /// invalid.
    pub(super) fn parse(name: &Name) -> Option<Result<Self, BadName>> {
        let mut components = name.components();
        let (first, second) = (components.next()?, components.next());
        let operand = |from| -> Name {
            name.components().skip(from).take_while(|c| c.typ != types::PARAMETERS_DIGEST).collect()
        };
        Some(Ok(match (first.typ, first.value) {
            (types::KEYWORD, b"chunk") => Self::Chunk(ChunkId(second?.value.try_into().ok()?)),
            (types::KEYWORD, b"upload") => Self::Upload(UploadChunk {
                upload: UploadId(second?.value.try_into().ok()?),
                offer: components.next()?.number(types::SEQUENCE)?,
                index: components.next()?.number(types::SEQUENCE)?,
            }),
            (types::KEYWORD, b"lookup") => return Some(FileName::from_name(&operand(1)).map(Self::Lookup)),
            (types::GENERIC, b"query") => match second?.text()? {
                "files" => Self::Files,
                "nodes" => Self::Nodes,
                "status" => Self::Status,
                "file" => return Some(FileName::from_name(&operand(2)).map(Self::File)),
                "prefix" if operand(2).is_empty() => Self::Prefix(Namespace::root()),
                "prefix" => return Some(Namespace::from_name(&operand(2)).map(Self::Prefix)),
                _ => return None,
            },
            (types::GENERIC, b"bootstrap") if second?.is("schema") => Self::Policy,
            (types::GENERIC, b"group") => Self::Sync,
            // The Python Hydra's client sends `insert/notify` and `delete/notify`, which are not these verbs.
            _ if second.is_some_and(|second| second.is("notify")) => return None,
            (typ, text) => {
                Self::Verb(VERBS.iter().find(|name| name.typ == typ && name.text.as_bytes() == text)?.verb)
            }
        }))
    }
}
