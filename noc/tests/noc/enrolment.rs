//! Who is issued a certificate, and how fast.

use std::time::Duration;

use hydra_ndn::face::ExpressError;
use hydra_ndn::packet::NackReason;
use hydra_ndn::security::SigningKey;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Face, Interest};
use hydra_protocol::admin::Order;
use hydra_protocol::identity::Identity;

use crate::{Rig, assert_fails, rights};

#[tokio::test]
async fn site_token_admits_that_sites_nodes_and_nobody_else() {
    let rig = Rig::start().await;
    let admin = rig.admin().await;
    let token = admin.invite_site("clemson").await.unwrap().token.unwrap();
    admin.invite_site("ucla").await.unwrap();
    let before = rig.policy().await;
    for node in ["a.ucla", "a.unheard-of", "clemson.ucla"] {
        assert_fails(
            rig.enrol_node(node, &token).await,
            "NameNotAllowed, reason: \"the token does not admit",
        );
    }
    let root = rig.names.user(&"root@example.edu".parse().unwrap());
    assert_fails(rig.noc().await.enrol(&root, SigningKey::generate(), &token).await, "the code is wrong");
    assert_eq!(rig.policy().await, before);

    rig.enrol_node("a.clemson", &token).await.unwrap();
    assert_eq!(rig.policy().await.roster, ["a.clemson".parse().unwrap()]);
    let replacement = admin.invite_site("clemson").await.unwrap().token.unwrap();
    assert_fails(rig.enrol_node("b.clemson", &token).await, "has been replaced");
    admin.order(&Order::CloseSite("clemson".into())).await.unwrap();
    assert_fails(rig.enrol_node("b.clemson", &replacement).await, "does not admit");
}

#[tokio::test]
async fn only_a_members_name_is_certified_and_a_code_is_for_one_user() {
    let rig = Rig::start().await;
    let code =
        rig.admin().await.invite_user(rights("alice@example.edu", &[]), true).await.unwrap().token.unwrap();
    for (identity, refusal) in [
        ("/hydra", "a name here is"),
        ("/hydra/NOC", "a name here is"),
        ("/hydra/32=users/Alice%40example.edu", "in lower case"),
        ("/hydra/32=users/alice%40example.edu/more", "a name here is"),
        ("/hydra/32=users/bob%40example.edu", "not on the allow-list"),
        ("/hydra/32=users/root%40example.edu", "the code is wrong"),
    ] {
        assert_fails(
            rig.noc().await.enrol(&identity.parse().unwrap(), SigningKey::generate(), &code).await,
            refusal,
        );
    }
}

#[tokio::test]
async fn renewal_needs_a_good_certificate_of_this_federation() {
    let rig = Rig::start().await;
    let (alice, noc, now) = (rig.enrol_user("alice@example.edu").await, rig.noc().await, UnixTime::now());
    let renewed = noc.renew(&alice).await.unwrap();
    assert_eq!(renewed.certificate().key_name(), alice.certificate().key_name());
    assert_ne!(renewed.certificate(), alice.certificate());

    let forged = Identity::new_anchor(&rig.names, now).issue(
        &alice.certificate().identity(),
        now,
        Duration::from_secs(600),
    );
    assert_fails(noc.renew(&forged).await, "is not certified");
    // Revoking the first certificate takes the second with it.
    rig.admin().await.order(&Order::Revoke(alice.certificate().name().clone())).await.unwrap();
    assert_fails(noc.renew(&renewed).await, "this key is revoked");
}

#[tokio::test]
async fn flood_on_one_connection_is_turned_down_and_holds_up_no_other() {
    let rig = Rig::start().await;
    let (face, _) = Face::connect(&rig.face).await.unwrap();
    let open = |number: u32| {
        let new = Interest::new(rig.names.noc().child("CA").child("NEW")).lasting(Duration::from_secs(60));
        face.express(new.with_parameters(&number.to_be_bytes()))
    };
    let answers = futures_util::future::join_all((0..1000).map(open)).await;
    let busy =
        answers.iter().filter(|answer| **answer == Err(ExpressError::Nack(NackReason::Congestion))).count();
    assert!((500..=970).contains(&busy), "{busy}");
    rig.enrol_user("alice@example.edu").await;
}
