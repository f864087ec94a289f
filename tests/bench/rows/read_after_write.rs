//! Counts how often a node does not yet show a write that another node has just acknowledged.

use std::io::Cursor;

use futures_util::TryStreamExt;
use hydra_client::protocol::query::FileInfo;
use hydra_client::protocol::{FileName, Namespace};
use hydra_client::{Client, Error, InsertOptions};

use super::Plan;
use crate::figures::*;
use crate::rig::{Federation, Node, Setup, block_on, random_bytes, wait_for};

const NODES: usize = 4;
/// What happens to each name, in order.
const WRITES: [Write; 3] = [Write::NewName, Write::Overwrite, Write::Delete];
const READS: [Read; 2] = [Read::Lookup, Read::Listing];

#[derive(Clone, Copy, PartialEq)]
enum Write {
    NewName,
    Overwrite,
    Delete,
}

#[derive(Clone, Copy, PartialEq)]
enum Read {
    Lookup,
    Listing,
}

/// One write, and the read that followed it.
struct Trial {
    write: Write,
    read: Read,
    missed: bool,
}

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let federation = Federation::start(Setup::DEFAULT, NODES);
    let clients: Vec<_> = federation.nodes().iter().map(|node| client_at(&federation, node)).collect();
    let trials: Vec<Trial> = std::thread::scope(|scope| {
        let clients = &clients;
        let start = |writer| {
            let count = (writer..plan.reads).step_by(NODES).len();
            scope.spawn(move || write_and_read(clients, writer, count))
        };
        let threads: Vec<_> = (0..NODES).map(start).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });

    for (write, after) in WRITES.into_iter().zip(["A new name", "An overwrite", "A delete"]) {
        for (read, by) in READS.into_iter().zip(["Lookup", "Listing"]) {
            let these = || trials.iter().filter(|trial| (trial.write, trial.read) == (write, read));
            let (reads, misses) = (these().count(), these().filter(|trial| trial.missed).count());
            figures.reads_after_writes.push(ReadsAfterWrites { after, by, reads, misses });
        }
    }
    figures.methods.push(format!(
        "Reads after writes: {NODES} nodes, each with one client that writes 4 KiB files one after another. As soon \
         as a write is acknowledged, a client that is already connected reads the name at one of the other nodes. \
         Any answer that does not show the write is a miss, and so is an error."
    ));
}

/// A client that is connected to this node's forwarder, and puts its questions only to this node.
fn client_at(federation: &Federation, node: &Node) -> Client {
    let mut settings = federation.settings();
    settings.faces = vec![node.face.parse().unwrap()];
    let client = block_on(Client::connect(&settings)).unwrap();
    client.set_answerer(node.name.parse().unwrap());
    client
}

/// Makes `count` writes at the node `writer`. Each of the other nodes is read in turn, in each way.
fn write_and_read(clients: &[Client], writer: usize, count: usize) -> Vec<Trial> {
    let trial = |number: usize| {
        let (name_number, write) = (number / WRITES.len(), WRITES[number % WRITES.len()]);
        let reader = &clients[(writer + 1 + name_number % (NODES - 1)) % NODES];
        let read = READS[name_number % READS.len()];
        let folder = format!("/bench/{writer}/{name_number}");
        let (name, folder) = (format!("{folder}/file").parse().unwrap(), folder.parse().unwrap());

        let written = block_on(write.send(&clients[writer], &name)).unwrap();
        let identify = |file: &FileInfo| (file.version, file.sha256);
        let shows_write = || {
            let found = block_on(read.send(reader, &folder, &name));
            found.is_ok_and(|found| found.iter().map(identify).eq(written.iter().map(identify)))
        };
        let missed = !shows_write();
        if missed {
            // A node that had never seen the name would otherwise seem to show its deletion.
            wait_for("the other node to show the write", shows_write);
        }
        Trial { write, read, missed }
    };
    (0..count).map(trial).collect()
}

impl Write {
    /// Returns the version that is now current, if there is one.
    async fn send(self, client: &Client, name: &FileName) -> Result<Option<FileInfo>, Error> {
        if self == Self::Delete {
            return client.delete(name).await.map(|_| None);
        }
        let mut options = InsertOptions::default();
        options.new_version = self == Self::Overwrite;
        let content = Cursor::new(random_bytes(fastrand::u64(..), 4 << 10));
        Ok(Some(client.insert_from(content, name, options).await?.file))
    }
}

impl Read {
    /// Returns what the node shows of `name`, which is the only name in `folder`.
    async fn send(
        self,
        client: &Client,
        folder: &Namespace,
        name: &FileName,
    ) -> Result<Vec<FileInfo>, Error> {
        match self {
            Self::Lookup => match client.file(name, None).await {
                Err(cause) if cause.is_not_found() => Ok(Vec::new()),
                details => Ok(vec![details?.file]),
            },
            Self::Listing => client.files(Some(folder.clone())).try_collect().await,
        }
    }
}
