use hydra_node::decide::members::{MemberInfo, MemberList};
use hydra_node::decide::room::Rooms;
use hydra_node::decide::upload::HolderSearch;
use hydra_protocol::chunk::{Chunk, ChunkId};
use hydra_protocol::command::{Insert, UploadId};
use hydra_protocol::copy::{ExtentUpload, InsertAdditions};
use hydra_protocol::extent::{ExtentLen, Room, SpreadId};
use hydra_protocol::group::Standing;
use hydra_protocol::heartbeat::FavorInputs;

use crate::cast::*;

const GIB: u64 = 1 << 30;
const COPIES: usize = 3;

/// Nodes of one site, with this much free space each.
fn members(free: &[u64]) -> MemberList {
    let member = |(number, free): (usize, &u64)| MemberInfo {
        alive: true,
        favor: FavorInputs { free: *free, ..favor() },
        ..MemberInfo::unheard(holder(&format!("n{number}.lab")), Standing::Active)
    };
    MemberList { seats: free.iter().enumerate().map(member).collect(), unheard_within_grace: false }
}

fn chunk(number: u64) -> ChunkId {
    Chunk::new(number.to_be_bytes().to_vec().into()).reference().id
}

fn extent(spread: u8, start: u64, first_chunk: ChunkId) -> InsertAdditions {
    let mut added = InsertAdditions::default();
    added.extent = Some(ExtentUpload { spread: SpreadId([spread; 16]), start, first_chunk });
    added
}

/// The places in `members` of the nodes that take an upload if all agree, the best first. It is empty if too few have
/// room.
fn place(members: &MemberList, name: &str, size: u64, added: &InsertAdditions, rooms: &Rooms) -> Vec<usize> {
    let insert = Insert {
        upload: UploadId([0; 16]),
        name: name.parse().unwrap(),
        generation: 1,
        size: Some(size),
        copies: COPIES as u8,
        wait_all: true,
        source: None,
        hint: None,
    };
    let asked = HolderSearch::for_content(members, &insert, added, rooms, COPIES).next_to_ask();
    let place_of = |asked| members.seats.iter().position(|member| member.holder == asked).unwrap();
    asked.into_iter().flatten().map(place_of).collect()
}

#[test]
fn same_first_chunk_goes_to_the_same_nodes_under_any_name() {
    let (members, mut shares) = (members(&[GIB; 8]), [0usize; 8]);
    for number in 0..400 {
        let holders = |name, added| place(&members, name, 1 << 20, &added, &Rooms::new());
        let first = holders("/lab/a", extent(1, 0, chunk(number)));
        assert_eq!(first, holders("/other/b", extent(2, number, chunk(number))));
        first.into_iter().for_each(|node| shares[node] += 1);
    }
    assert!(shares.iter().all(|share| share.abs_diff(150) < 40), "one name's extents are uneven: {shares:?}");
}

#[test]
fn nodes_that_have_the_sample_come_first_even_if_they_are_nearly_full() {
    let free = [GIB, 1, GIB, GIB, GIB, GIB, 64 * GIB, GIB];
    let members = members(&free);
    let holders = |number, known_chunks: [u32; 8]| {
        let room = |node: usize| {
            let mut room = Room::default();
            (room.free, room.known_chunks) = (free[node], known_chunks[node]);
            (members.seats[node].holder.node.clone(), room)
        };
        let mut added = extent(1, 0, chunk(number));
        added.sample = Some((0..32).map(chunk).collect());
        place(&members, "/lab/a", 1 << 20, &added, &(0..8).map(room).collect())
    };
    for number in 0..50 {
        assert_eq!(holders(number, [0, 32, 0, 8, 0, 20, 0, 1]), [1, 5, 3]);
        // One common chunk counts for nothing.
        assert_eq!(holders(number, [1, 1, 1, 0, 0, 0, 0, 0]), holders(number, [0; 8]));
    }
}

#[test]
fn extents_fill_nodes_of_very_different_sizes() {
    // No node takes two copies, so the largest nodes cannot always be filled.
    let cases: [(&[u64], u64); 3] = [(&[1, 2, 4, 8], 9), (&[1, 1, 2, 2, 4, 4, 8, 8], 30), (&[1; 8], 8)];
    for (gibibytes, usable) in cases {
        let capacities: Vec<_> = gibibytes.iter().map(|size| size * GIB).collect();
        let (mut members, len) = (members(&capacities), ExtentLen::for_capacities(capacities));
        let (mut rng, mut used) = (fastrand::Rng::with_seed(1), 0);
        loop {
            // Room is asked for the longest that the extent can be.
            let added = extent(1, used, chunk(rng.u64(..)));
            let holders = place(&members, "/lab/a", len.longest(), &added, &Rooms::new());
            if holders.len() < COPIES {
                break;
            }
            let size = rng.u64(len.threshold()..=len.longest());
            holders.into_iter().for_each(|node| members.seats[node].favor.free -= size);
            used += size * COPIES as u64;
        }
        let percent = used * 100 / (usable * GIB);
        println!("nodes of {gibibytes:?} GiB: {percent}%");
        assert!(percent >= 85, "nodes of {gibibytes:?} GiB were only {percent}% full");
    }
}
