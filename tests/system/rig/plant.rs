//! Fills a federation with more files than a test has time to insert, by writing its logs directly.

use std::fs;
use std::path::Path;
use std::sync::{Arc, mpsc};

use hydra_ndn::time::UnixTime;
use hydra_node::decide::restore::Saved;
use hydra_node::store::Store;
use hydra_protocol::group::{GroupMessage, Insertion, MAX_RECORDS, Record};
use hydra_protocol::identity::Identity;
use hydra_protocol::manifest::Manifest;

use super::{Federation, Run};

impl Federation {
    /// Inserts `/seed`, stops the federation, and writes into its logs that every node has stored
    /// the same bytes under each of `files`. It needs a federation of at most three nodes.
    pub fn plant(&self, files: impl Iterator<Item = String> + Send) {
        self.plant_versions(files.map(|name| (name, 1)));
    }

    /// Like [`Self::plant`], with a generation for each name. A later generation gets a higher version number.
    pub fn plant_versions(&self, files: impl Iterator<Item = (String, u32)> + Send) {
        let (nodes, user, names) = (self.nodes(), self.client().identity().unwrap(), self.settings().prefix);
        self.insert_command("/seed", b"x").succeeds();
        super::wait_for("every copy", || {
            nodes
                .iter()
                .all(|node| node.status()["nodes"].as_array().unwrap().iter().all(|n| n["files"] == 1))
        });
        self.down();
        let store = Arc::new(Store::open(&nodes[0].dir, &nodes[0].name.parse().unwrap()).unwrap());
        let mut ends = store.log_ends().unwrap();
        ends.sort_by_key(|end| end.author.clone());
        let logged =
            ends.iter().flat_map(|end| store.messages(&end.author, 0)).flat_map(|m| m.unwrap().records);
        let mut inserts =
            logged.filter_map(|record| if let Record::Insert(i) = record { Some(i) } else { None });
        let seed = inserts.next().unwrap().manifest.body().clone();
        drop(inserts);
        let authors: Vec<_> =
            nodes.iter().map(|node| Identity::load(&node.dir.join("identity")).unwrap()).collect();

        let (mut files, (sender, messages)) = (files.peekable(), mpsc::sync_channel(64));
        let sign_all = move || {
            while files.peek().is_some() {
                let sign = |(name, generation): (String, u32)| {
                    let (name, version) = (name.parse().unwrap(), seed.version + u64::from(generation - 1));
                    Manifest { name, version, generation, created: UnixTime::now(), ..seed.clone() }
                        .sign(&names, &user)
                };
                let manifests: Vec<_> = files.by_ref().take(MAX_RECORDS / 2).map(sign).collect();
                for (place, (end, identity)) in ends.iter_mut().zip(&authors).enumerate() {
                    let insertions =
                        manifests.iter().map(|m| Insertion { manifest: m.clone(), placed: Vec::new() });
                    let mut records: Vec<_> = insertions.map(Record::Insert).filter(|_| place == 0).collect();
                    records.extend(manifests.iter().map(|manifest| Record::Store(manifest.key())));
                    end.sequence += 1;
                    let message = GroupMessage {
                        author: end.author.clone(),
                        sequence: end.sequence,
                        policy_version: 1,
                        records,
                    };
                    sender.send(message.sign(&names, identity)).unwrap();
                }
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(sign_all);
            messages.into_iter().for_each(|signed| store.writer().put_message(&signed).unwrap());
        });
        store.close().unwrap();
        drop(store);
        // Every node holds the same records, and only its label and its key say which node it is.
        for node in &nodes[1..] {
            for folder in ["packs", "index"] {
                fs::remove_dir_all(node.dir.join(folder)).unwrap();
                copy_folder(&nodes[0].dir.join(folder), &node.dir.join(folder));
            }
        }
    }
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}
