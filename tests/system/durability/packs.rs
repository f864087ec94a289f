//! Finding and damaging chosen bytes of a file in a node's packs.

use std::path::PathBuf;

use super::*;

/// The pack, and the place in it, where a node has the byte at `offset` of `content`. The content must come from
/// [`random_bytes`], and the offset must be a multiple of 1 KiB.
pub fn find_in_packs(node: &Node, content: &[u8], offset: usize) -> Option<(PathBuf, u64)> {
    let wanted = &content[offset..offset + 12];
    fs::read_dir(node.dir.join("packs")).unwrap().map(|pack| pack.unwrap().path()).find_map(|pack| {
        let bytes = fs::read(&pack).ok()?;
        let place =
            (0..bytes.len()).find(|at| bytes[*at] == wanted[0] && bytes[*at..].starts_with(wanted))?;
        Some((pack, place as u64))
    })
}

/// The first node that has the byte at `offset` of `content`.
pub fn holder_of(federation: &Federation, content: &[u8], offset: usize) -> Node {
    federation.nodes().into_iter().find(|node| find_in_packs(node, content, offset).is_some()).unwrap()
}

/// Changes the byte at `offset` of a node's copy of `content`.
pub fn damage_byte(node: &Node, content: &[u8], offset: usize) {
    let (pack, place) = find_in_packs(node, content, offset).unwrap();
    fs::File::options().write(true).open(pack).unwrap().write_all_at(&[!content[offset]], place).unwrap();
}

/// Whether a JSON object with `start` and `end` has the byte at `offset`.
pub fn covers(range: &Value, offset: usize) -> bool {
    (range["start"].as_u64().unwrap()..range["end"].as_u64().unwrap()).contains(&(offset as u64))
}
