//! Trees that a publisher has signed in order to write outside a fetch's destination.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use hydra_client::{ChunkSource, Client, Opened};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Bytes;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::tree::{Builder, Folder, Item};
use hydra_protocol::trust::When;
use hydra_transport::Unavailable;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], fetch_writes_nothing_outside_its_destination);
}

struct ChunksInMemory(HashMap<ChunkRef, Chunk>);

impl ChunkSource for ChunksInMemory {
    fn chunk(&self, wanted: ChunkRef) -> BoxFuture<'_, Result<Chunk, Unavailable>> {
        Box::pin(async move { Ok(self.0[&wanted].clone()) })
    }
}

/// A directory with a link called `link`, and then a folder of this name that holds a file called `planted`.
fn forge(client: &Client, link_to: &Path, folder_name: &[u8]) -> Opened {
    let mut chunks = Vec::new();
    let mut builder = Builder::new(Default::default(), None, |bytes| {
        chunks.push(Chunk::new(bytes));
        Ok(())
    });
    let (mut top, mut inner) = (Folder::default(), Folder::default());
    let link = Item::symlink(Bytes::copy_from_slice(link_to.as_os_str().as_bytes()));
    builder.add(&mut top, "link".into(), link).unwrap();
    let file = builder.file(&b"x"[..], None).unwrap();
    builder.add(&mut inner, "planted".into(), file).unwrap();
    let inner = builder.directory(inner).unwrap();
    builder.add(&mut top, Bytes::copy_from_slice(folder_name), inner).unwrap();
    let top = builder.directory(top).unwrap();
    let packed = builder.finish(top).unwrap();

    let (mut index, mut pages) = (TreeBuilder::default(), Vec::new());
    chunks.iter().for_each(|chunk| index.push(chunk.reference(), &mut pages));
    let plain =
        Manifest::new("/a".parse().unwrap(), UnixTime::now(), index.finish(&mut pages), packed.digest);
    let signed = Manifest { layout: Some(packed.layout), ..plain }
        .sign(client.trust().names(), &client.identity().unwrap());
    let supply =
        ChunksInMemory(chunks.into_iter().chain(pages).map(|chunk| (chunk.reference(), chunk)).collect());
    let manifest = client.trust().manifest(signed, When::Ever).unwrap();
    block_on(Opened::from_source(manifest, Arc::new(supply), &Default::default())).unwrap()
}

fn fetch_writes_nothing_outside_its_destination() {
    let federation = Federation::single_node();
    let (client, outside, copy) = (federation.client(), federation.path("outside"), federation.path("copy"));
    fs::create_dir(&outside).unwrap();
    let mut options = hydra_client::FetchOptions::default();
    options.force = true;
    let absolute = outside.as_os_str().as_bytes();
    for name in
        [&b"link"[..], b"link/", b"link/.", b"link\0", b"..", b"../../../outside", b".", b"", absolute]
    {
        let failure = block_on(forge(&client, &outside, name).save(&copy, &options)).unwrap_err();
        assert!(failure.to_string().contains("malformed"), "{name:?}: {failure}");
        assert!(!copy.exists());
    }

    // A fetch also does not follow a link in the copy that it replaces.
    fs::create_dir(&copy).unwrap();
    symlink(&outside, copy.join("other")).unwrap();
    block_on(forge(&client, &outside, b"other").save(&copy, &options)).unwrap();
    assert!(copy.join("other/planted").is_file() && !copy.join("other").is_symlink());
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
}
