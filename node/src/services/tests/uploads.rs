//! The coordinator and the holder of an upload in steps.

use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::face::{Requests, Stream};
use hydra_ndn::tlv::Value;
use hydra_ndn::{Face, fetch};
use hydra_protocol::Status;
use hydra_protocol::command::{Commit, Insert, MAX_OFFER_CHUNKS, Offer};
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{AddedVerb, Service, UploadChunk, Verb};
use tokio::io::{duplex, split};

use super::fixture::*;
use crate::services::space::UPLOAD_IDLE_LIMIT;

/// A client's upload of one file, at one coordinator.
struct Upload<'a> {
    node: &'a Node,
    file: &'a File,
    insert: Insert,
}

impl<'a> Upload<'a> {
    fn new(node: &'a Node, file: &'a File) -> Self {
        Self { node, file, insert: file.to_insert() }
    }

    async fn opened(node: &'a Node, file: &'a File) -> Self {
        let upload = Self::new(node, file);
        assert_eq!(upload.open(&ALICE).await, Status::Ok);
        upload
    }

    async fn open(&self, user: &Identity) -> Status {
        let interest = signed_interest(user, Verb::Insert, &self.insert);
        let command = checked(&interest);
        status(until_final(|| self.node.coordinator.insert(&command, interest.to_value())).await)
    }

    fn whole_offer(&self) -> Offer {
        let chunks = self.file.chunks.iter().map(|chunk| chunk.reference()).collect();
        Offer { upload: self.insert.upload, number: 0, chunks }
    }

    /// Offers every chunk, and returns how many the node pulled.
    async fn offer(&self, user: &Identity) -> (Status, usize) {
        self.send_offer(user, &self.whole_offer(), &self.file.to_put().chunks).await
    }

    /// Sends `offer` over a face in memory, and answers the node's pulls from `served`.
    async fn send_offer(&self, user: &Identity, offer: &Offer, served: &[Bytes]) -> (Status, usize) {
        let [(client, mut pulls), (_node_face, mut commands)] = joined_faces();
        client.announce(signed_interest(user, Verb::Offer, offer));
        let request = commands.recv().await.unwrap();
        let (command, mut pulled) = (checked(&request.interest), 0);
        let name_of = |index| {
            NAMES.service(&Service::Upload(UploadChunk { upload: offer.upload, offer: offer.number, index }))
        };
        let serve = async {
            while let Some(pull) = pulls.recv().await {
                let found =
                    (0..).zip(served).find(|(index, _)| pull.interest.name.starts_with(&name_of(*index)));
                pulled += usize::from(fetch::serve(pull, found.map(|(_, bytes)| bytes)) > 0);
            }
        };
        let outcome = tokio::select! {
            outcome = until_final(|| self.node.coordinator.offer(&command, &request)) => outcome,
            () = serve => panic!("the face closed"),
        };
        (status(outcome), pulled)
    }

    async fn commit(&self, user: &Identity, file: &File) -> Status {
        let commit = Commit { upload: self.insert.upload, manifest: file.manifest.clone() };
        let command = checked(&signed_interest(user, Verb::Commit, &commit));
        status(until_final(|| self.node.coordinator.commit(&command)).await)
    }

    fn cancel(&self, user: &Identity) -> Status {
        status(self.node.coordinator.cancel(&checked(&signed_interest(
            user,
            Verb::Cancel,
            &self.insert.upload,
        ))))
    }

    fn is_reserved_at(&self, holder: &Node) -> bool {
        holder.space.touch(self.insert.upload, &ALICE.certificate().identity()).is_some()
    }
}

fn joined_faces() -> [(Face, Requests); 2] {
    <[_; 2]>::from(duplex(1 << 16)).map(split).map(|(read, write)| Face::new(Stream::new(read, write)))
}

#[tokio::test(start_paused = true)]
async fn upload_pulls_each_chunk_once_and_is_published_only_at_the_commit() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let upload = Upload::opened(a, &file).await;
    assert_eq!(upload.offer(&ALICE).await, (Status::Ok, file.chunks.len()));
    assert_eq!(upload.offer(&ALICE).await, (Status::Ok, 0));
    assert!(!a.lists(&file));
    assert_eq!(upload.commit(&ALICE, &file).await, Status::Ok);
    assert!(a.lists(&file) && !upload.is_reserved_at(a));
}

#[tokio::test(start_paused = true)]
async fn chunk_that_differs_from_the_offer_is_refused() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let (upload, other_bytes) = (Upload::opened(a, &file).await, File::new("/lab/f").to_put().chunks);
    assert_eq!(upload.send_offer(&ALICE, &upload.whole_offer(), &other_bytes).await.0, Status::BadRequest);
    assert!(!a.disk.store().has_chunk(file.chunks[0].reference().id).unwrap());
}

#[tokio::test(start_paused = true)]
async fn another_user_cannot_add_to_end_or_cancel_an_upload() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (file, bobs) = (File::new("/lab/f"), File::with("/lab/f", &BOB, |_| {}));
    let upload = Upload::opened(a, &file).await;
    assert_eq!(upload.offer(&BOB).await, (Status::NoCommand, 0));
    assert_eq!(upload.commit(&BOB, &bobs).await, Status::NoCommand);
    assert_eq!(upload.cancel(&BOB), Status::NoCommand);
    assert_eq!(upload.offer(&ALICE).await.0, Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn commit_must_be_for_the_file_that_the_upload_was_opened_for() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let upload = Upload::opened(a, &file).await;
    let more_copies = File::with("/lab/f", &ALICE, |manifest| manifest.copies = 4);
    let bobs = File::with("/lab/f", &BOB, |_| {});
    for other in [File::new("/lab/g"), File::version("/lab/f", 2), more_copies, bobs] {
        a.write_chunks(&other);
        assert_eq!(upload.commit(&ALICE, &other).await, Status::BadRequest);
    }
}

#[tokio::test(start_paused = true)]
async fn cancel_ends_the_upload_at_every_holder() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let file = File::new("/lab/f");
    let upload = Upload::opened(a, &file).await;
    assert!(upload.is_reserved_at(a) && upload.is_reserved_at(b));
    assert_eq!(upload.cancel(&ALICE), Status::Ok);
    until_idle().await;
    assert!(!upload.is_reserved_at(a) && !upload.is_reserved_at(b));
    assert_eq!(upload.commit(&ALICE, &file).await, Status::NoCommand);
}

#[tokio::test(start_paused = true)]
async fn offer_fails_when_too_few_holders_take_it() {
    let Cluster { nodes: [a, b], wire } = &Cluster::start(["a.x", "b.x"]).await;
    let file = File::new("/lab/f");
    let upload = Upload::opened(a, &file).await;
    wire.set(b, Verb::Stage, Fate::Drop);
    assert_eq!(upload.offer(&ALICE).await.0, Status::NodeDisconnect);
    assert_eq!(upload.commit(&ALICE, &file).await, Status::NodeDisconnect);
    assert!(!a.lists(&file));
}

#[tokio::test(start_paused = true)]
async fn upload_is_not_opened_outside_the_grant_or_for_a_taken_name() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.hold(&File::new("/lab/taken")).await;
    assert_eq!(Upload::new(a, &File::new("/outside/f")).open(&ALICE).await, Status::Unauthorized);
    assert_eq!(Upload::new(a, &File::new("/lab/taken")).open(&ALICE).await, Status::BadName);
}

#[tokio::test(start_paused = true)]
async fn offer_of_too_many_chunks_is_refused() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let upload = Upload::opened(a, &file).await;
    let offer =
        Offer { chunks: vec![file.chunks[0].reference(); MAX_OFFER_CHUNKS + 1], ..upload.whole_offer() };
    assert_eq!(upload.send_offer(&ALICE, &offer, &file.to_put().chunks).await, (Status::BadRequest, 0));
}

#[tokio::test(start_paused = true)]
async fn open_uploads_are_limited_and_idle_ones_make_room() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    for _ in 0..256 {
        Upload::opened(a, &file).await;
    }
    assert_eq!(Upload::new(a, &file).open(&ALICE).await, Status::TrafficOverload);
    a.coordinator.expire(Instant::now() + UPLOAD_IDLE_LIMIT);
    assert_eq!(Upload::new(a, &file).open(&ALICE).await, Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn holder_checks_the_user_itself_and_does_not_trust_the_coordinator() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    let (file, outside) = (File::new("/lab/f"), File::new("/outside/f"));
    let upload = Upload::opened(a, &file).await;
    let ask = async |verb, arguments| status(b.participants.answer(&a.name, verb, arguments).await);

    let insert = signed_interest(&ALICE, Verb::Insert, &outside.to_insert());
    assert_eq!(ask(Verb::Reserve.into(), insert.to_value()).await, Status::Unauthorized);
    assert_eq!(ask(AddedVerb::Prepare.into(), outside.to_put().to_value()).await, Status::Unauthorized);
    let offer = signed_interest(&BOB, Verb::Offer, &upload.whole_offer());
    assert_eq!(ask(Verb::Stage.into(), offer.to_value()).await, Status::NoCommand);
}
