//! Reading parts of files for clients that cannot check chunks.

use std::ops::Range;

use hydra_protocol::{Refusal, Status};

use super::fixture::*;

async fn read(node: &Node, file: &File, label: Option<u64>, range: Range<usize>) -> Result<Vec<u8>, Refusal> {
    let open = node.reader.open(&(&file.key.name).into(), label).await?;
    Ok(open.read(range.start as u64..range.end as u64).await?.concat())
}

#[tokio::test(start_paused = true)]
async fn every_range_and_segment_has_the_files_bytes() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    a.hold(&file).await;
    let edges = [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, FILE_BYTES - 1, FILE_BYTES];
    for (start, end) in edges.into_iter().flat_map(|start| edges.map(|end| (start, end))) {
        if start <= end {
            assert_eq!(
                read(a, &file, None, start..end).await.unwrap(),
                file.bytes[start..end],
                "{start}..{end}"
            );
        }
    }
    assert_eq!(status(read(a, &file, None, FILE_BYTES..FILE_BYTES + 1).await), Status::BadRequest);

    let open = a.reader.open(&(&file.key.name).into(), None).await.unwrap();
    for (number, expected) in (0..).zip(file.bytes.chunks(7)) {
        assert_eq!(a.reader.segment(&open, 7, number).await.unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn label_chooses_the_version_and_a_deleted_one_is_gone_at_once() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (old, new) = (File::version("/lab/f", 1), File::version("/lab/f", 2));
    a.hold(&old).await;
    a.hold(&new).await;
    assert_eq!(read(a, &new, None, 0..FILE_BYTES).await.unwrap(), new.bytes);
    assert_eq!(read(a, &old, Some(1), 0..FILE_BYTES).await.unwrap(), old.bytes);
    a.delete_as(&ALICE, &deletion(&ALICE, &[&old])).await.unwrap();
    assert_eq!(status(read(a, &old, Some(1), 0..FILE_BYTES).await), Status::NotFound);
}

#[tokio::test(start_paused = true)]
async fn damaged_chunk_is_not_served_and_the_rest_of_the_file_is() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    a.hold(&file).await;
    a.damage(file.chunks[1].bytes());
    assert_eq!(status(read(a, &file, None, 0..CHUNK_BYTES + 1).await), Status::NodeDisconnect);
    assert_eq!(read(a, &file, None, 0..CHUNK_BYTES).await.unwrap(), file.bytes[..CHUNK_BYTES]);
}
