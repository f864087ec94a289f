use hydra_node::decide::members::MemberInfo;
use hydra_node::decide::placement::rank;
use hydra_protocol::group::Standing;

use crate::cast::*;

fn seats(names: &[&str]) -> Vec<MemberInfo> {
    names
        .iter()
        .map(|name| MemberInfo {
            alive: true,
            favor: favor(),
            ..MemberInfo::unheard(holder(name), Standing::Active)
        })
        .collect()
}

/// The first `count` nodes for each of a thousand files.
fn top(seats: &[MemberInfo], count: usize) -> Vec<Vec<String>> {
    let of = |number| rank(&format!("/lab/{number}").parse().unwrap(), 100, seats, &[]);
    (0..1000)
        .map(|number| of(number).iter().take(count).map(|member| member.holder.node.to_string()).collect())
        .collect()
}

fn share(seats: &[MemberInfo], count: usize, node: &str) -> usize {
    top(seats, count).concat().iter().filter(|name| *name == node).count()
}

#[test]
fn share_of_files_follows_each_input_of_favor() {
    type Change = fn(&mut MemberInfo);
    let cases: [(Change, usize); 10] = [
        (|_| {}, 500),
        (|member| member.favor.weight_percent = 300, 750),
        (|member| member.favor.free *= 4, 800),
        (|member| member.favor.network_cost = 200, 250),
        (|member| member.favor.prefer = vec!["/lab".parse().unwrap()], 889),
        (|member| member.favor.refuse = vec!["/lab".parse().unwrap()], 0),
        (|member| member.favor.weight_percent = 0, 0),
        (|member| member.favor.free = 99, 0),
        (|member| member.standing = Standing::Leaving, 0),
        (|member| member.alive = false, 0),
    ];
    for (change, expected) in cases {
        let mut seats = seats(&["a.lab", "b.lab"]);
        change(&mut seats[0]);
        let (first, at_all) = (share(&seats, 1, "a.lab"), share(&seats, 2, "a.lab"));
        assert!(first.abs_diff(expected) < 45, "{first} for {expected}");
        assert_eq!(at_all, if expected == 0 { 0 } else { 1000 });
    }
}

#[test]
fn copies_spread_over_sites_then_zones_then_hosts() {
    assert_eq!(share(&seats(&["a.big", "b.big", "c.big", "d.big", "a.small"]), 2, "a.small"), 1000);

    let mut seats = seats(&["a.lab", "b.lab", "c.lab", "d.lab"]);
    for (member, (zone, host)) in
        seats.iter_mut().zip([("east", "1"), ("east", "1"), ("east", "2"), ("west", "3")])
    {
        (member.favor.zone, member.favor.host) = (Some(zone.into()), Some(host.into()));
    }
    assert_eq!((share(&seats, 2, "d.lab"), share(&seats, 3, "c.lab")), (1000, 1000));
}

#[test]
fn new_node_takes_files_only_for_itself() {
    let (before, after) = (top(&seats(&["a.lab", "b.lab"]), 1), top(&seats(&["a.lab", "b.lab", "c.lab"]), 1));
    assert!(before.iter().zip(&after).all(|(before, after)| before == after || after[0] == "c.lab"));
}
