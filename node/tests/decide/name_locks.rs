use std::collections::BTreeSet;
use std::time::Duration;

use hydra_node::decide::commit::Step;
use hydra_protocol::Status;
use hydra_protocol::features::Support;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::signed::Signed;

use crate::cast::*;

const NODES: [&str; 4] = ["a.lab", "b.lab", "c.lab", "d.lab"];

/// The nodes that a coordinator asks for `name`, in order, if each agrees.
fn asked(stage: &Stage, name: &str, placed: [&str; 2]) -> Vec<String> {
    let (mut commit, mut step) =
        stage.core.begin_commit(&name.parse().unwrap(), placed.map(holder).into(), 2);
    let mut asked = Vec::new();
    while let Step::Seal(node) = step {
        asked.push(node.to_string());
        step = commit.handle_locked(Ok(()));
    }
    assert_eq!(step, Step::Store(placed.map(holder).into()));
    asked
}

fn upgraded(me: &str) -> Stage {
    let mut stage = Stage::new(me, &NODES, Duration::ZERO);
    stage.support = Support::own();
    stage.run(HEARTBEAT);
    stage
}

#[test]
fn coordinators_ask_the_same_node_wherever_their_uploads_are_placed() {
    let [mut one, mut other] = ["a.lab", "d.lab"].map(upgraded);
    [&mut one, &mut other]
        .into_iter()
        .for_each(|stage| stage.core.handle_features(&Support::own().features, None));
    let keepers: BTreeSet<_> = (0..40)
        .map(|number| {
            let keeper = asked(&one, &format!("/{number}"), ["a.lab", "b.lab"]);
            assert_eq!(keeper, asked(&other, &format!("/{number}"), ["d.lab", "c.lab"]));
            keeper.concat()
        })
        .collect();
    assert_eq!(Vec::from_iter(keepers), NODES);
}

#[test]
fn first_holder_is_asked_too_while_the_feature_is_off_or_a_node_lacks_it() {
    let (off, mut lacking) = (upgraded("a.lab"), Stage::new("a.lab", &NODES, Duration::ZERO));
    lacking.core.handle_features(&Support::own().features, None);
    for name in (0..20).map(|number| format!("/{number}")) {
        assert_eq!(asked(&off, &name, ["c.lab", "b.lab"]).last().unwrap(), "c.lab");
        assert_eq!(asked(&lacking, &name, ["c.lab", "b.lab"]), ["a.lab", "c.lab"]);
    }
}

#[test]
fn name_stays_locked_while_it_is_renewed_and_then_until_its_version_arrives_or_the_lease_ends() {
    let (mut stage, publisher) = (Stage::new("a.lab", &NODES, Duration::ZERO), user("one"));
    let [first, rival, next] =
        [(1, 1), (1, 2), (2, 3)].map(|(generation, label)| manifest("/a", generation, label, &publisher));
    let lock = |stage: &mut Stage, after_secs, version: &Signed<Manifest>| {
        stage.now += Duration::from_secs(after_secs);
        stage
            .core
            .lock_name(stage.now, &version.key(), version.body().generation)
            .map_err(|refusal| refusal.status)
    };
    for _ in 0..3 {
        assert_eq!(lock(&mut stage, 0, &first), Ok(()));
        assert_eq!(lock(&mut stage, 4, &rival), Err(Status::StandBy));
    }
    assert_eq!(lock(&mut stage, 1, &rival), Ok(()));
    stage.hear("b.lab", vec![insert(&rival, &[])]);
    assert_eq!(lock(&mut stage, 0, &first), Err(Status::BadName));
    assert_eq!(lock(&mut stage, 0, &next), Ok(()));
}
