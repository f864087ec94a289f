use std::time::Duration;

use hydra_protocol::Status;
use hydra_protocol::extent::SpreadId;
use hydra_protocol::group::{Insertion, Record};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::signed::Signed;

use crate::cast::*;

#[test]
fn published_version_takes_another_copy_of_an_extent_but_no_new_extent() {
    let (spread, publisher) = (SpreadId([1; 16]), user("one"));
    let [known, new] =
        [1, 2].map(|label| manifest_as(Role::Extent { spread, start: 0 }, "/a", label, &publisher));
    let store = |stage: &Stage, extent: &Signed<Manifest>| {
        let insertion = Insertion { manifest: extent.clone(), placed: vec![holder("a.lab")] };
        stage
            .core
            .records_of_store(&extent.key(), Some(insertion))
            .map(drop)
            .map_err(|refusal| refusal.status)
    };
    let mut stage = Stage::new("a.lab", &["a.lab", "b.lab"], Duration::ZERO);
    stage.hear("b.lab", vec![insert(&known, &["a.lab", "b.lab"]), Record::Store(known.key())]);
    assert_eq!(store(&stage, &new), Ok(()));

    let version = manifest_as(Role::Spread(spread), "/a", 1, &publisher);
    stage.hear("b.lab", vec![insert(&version, &["b.lab"]), Record::Store(version.key())]);
    assert_eq!([store(&stage, &known), store(&stage, &new)], [Ok(()), Err(Status::BadRequest)]);
}
