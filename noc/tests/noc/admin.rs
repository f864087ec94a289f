//! The admins' commands, and the NOC's folder.

use std::fs;
use std::time::Duration;

use hydra_client::noc::Admin;
use hydra_ndn::Interest;
use hydra_ndn::time::UnixTime;
use hydra_protocol::admin::{Order, Rights};
use hydra_protocol::identity::Identity;
use hydra_protocol::signed;

use crate::{Rig, assert_fails, rights};

#[tokio::test]
async fn order_counts_only_from_a_current_admin() {
    let rig = Rig::start().await;
    let (alice, admin, now) = (rig.enrol_user("alice@example.edu").await, rig.admin().await, UnixTime::now());
    let promotion = Rights { admin: true, ..rights("alice@example.edu", &[]) };
    let order = Order::Grant(promotion.clone());
    let (before, by) = (rig.policy().await, |signer: &Identity, time| {
        signed::command(rig.names.admin(), &order, signer, time)
    });
    let hour = Duration::from_secs(3600);
    let impostor =
        Identity::new_anchor(&rig.names, now).issue(&rig.first_admin().certificate().identity(), now, hour);
    let genuine = by(&rig.first_admin(), now).parameters().unwrap();
    for (command, refusal) in [
        (
            Interest::new(rig.names.admin()).with_parameters(&genuine),
            "Unauthenticated, reason: \"the command is not signed",
        ),
        (
            Interest::new(rig.names.admin()).with_parameters(&genuine).sign(&alice, now),
            "the signature is wrong",
        ),
        (by(&rig.first_admin(), now - hour), "the command has expired"),
        (by(&impostor, now), "is not certified"),
        (by(&alice, now), "Unauthorized"),
    ] {
        assert_fails(admin.send(command).await, refusal);
    }
    assert_eq!(rig.policy().await, before);

    let as_alice = Admin::new(rig.noc().await, alice, &[]);
    admin.order(&order).await.unwrap();
    as_alice.invite_site("ucla").await.unwrap();
    admin.order(&Order::Withdraw(promotion)).await.unwrap();
    assert_fails(as_alice.invite_site("ucla").await, "is not an admin");
}

#[tokio::test]
async fn replayed_order_is_refused_also_after_a_restart() {
    let mut rig = Rig::start().await;
    rig.enrol_user("alice@example.edu").await;
    let grant = rights("alice@example.edu", &["/lab"]);
    let command =
        signed::command(rig.names.admin(), &Order::Grant(grant.clone()), &rig.first_admin(), UnixTime::now());
    rig.admin().await.send(command.clone()).await.unwrap();
    rig.admin().await.order(&Order::Withdraw(grant)).await.unwrap();
    let before = rig.policy().await;
    for _ in 0..2 {
        assert_fails(rig.admin().await.send(command.clone()).await, "is a replay");
        rig.restart().await.unwrap();
    }
    assert_eq!(rig.policy().await, before);
}

#[tokio::test]
async fn order_given_twice_makes_one_version() {
    let rig = Rig::start().await;
    rig.enrol_user("alice@example.edu").await;
    let admin = rig.admin().await;
    for order in [
        Order::Grant(rights("alice@example.edu", &["/lab"])),
        Order::RemoveUser("alice@example.edu".parse().unwrap()),
        Order::RollAnchor(admin.trust().anchor().fingerprint()),
    ] {
        let expected = rig.policy().await.version + 1;
        for _ in 0..2 {
            assert_eq!(admin.order(&order).await.unwrap().policy_version, expected, "{order}");
        }
    }
}

#[tokio::test]
async fn mistakes_are_refused_by_cause() {
    let rig = Rig::start().await;
    let (admin, before) = (rig.admin().await, rig.policy().await);
    for (order, refusal) in [
        (Order::RemoveUser("nobody@example.edu".parse().unwrap()), "is not a user"),
        (Order::Grant(rights("nobody@example.edu", &["/lab"])), "invite them"),
        (Order::RemoveNode("a.nowhere".parse().unwrap()), "is not on the roster"),
        (Order::Revoke("/hydra".parse().unwrap()), "is not the name of a certificate"),
        (Order::Revoke("/hdyra/32=users/a%40b/KEY/1".parse().unwrap()), "is no key of this federation"),
        (Order::DropAnchor("/edu".parse().unwrap()), "has been accepted"),
        (Order::RemoveUser("root@example.edu".parse().unwrap()), "policy file says otherwise"),
    ] {
        assert_fails(admin.order(&order).await, refusal);
    }
    assert_fails(admin.invite_site("Not A Site").await, "is not a site's name");
    assert_eq!(rig.policy().await, before);
}

#[tokio::test]
async fn allow_list_and_policy_may_take_many_packets() {
    let mut rig = Rig::start().await;
    let users: String =
        (0..600).map(|n| format!("- {{email: user{n}@example.edu, namespaces: [/lab/{n}]}}\n")).collect();

    rig.write("policy.yaml", format!("users:\n- {{email: root@example.edu, admin: true}}\n{users}"));
    rig.restart().await.unwrap();
    assert_eq!((rig.admin().await.users().await.unwrap().len(), rig.policy().await.grants.len()), (601, 600));
}

#[tokio::test]
async fn damaged_folder_or_wrong_anchor_stops_the_start_and_is_left_alone() {
    let mut rig = Rig::start().await;
    let path = rig.folder.path().join("registry");
    let whole = fs::read(&path).unwrap();
    rig.write("registry", &whole[..whole.len() - 1]);
    assert_fails(rig.restart().await, "is damaged; restore it from a backup");
    assert_eq!(fs::read(&path).unwrap(), whole[..whole.len() - 1]);

    rig.write("registry", &whole);
    Identity::new_anchor(&rig.names, UnixTime::now()).save(&rig.folder.path().join("anchor")).unwrap();
    assert_fails(rig.restart().await, "whose key is neither in");
    assert_eq!(fs::read(&path).unwrap(), whole);
}
