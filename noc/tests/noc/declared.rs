//! The policy file.

use hydra_protocol::admin::Order;
use hydra_protocol::invitation::Token;

use crate::{Rig, assert_fails, rights};

/// Restarts the NOC with a policy file that lists the first admin and `users`, followed by the YAML in `rest`.
async fn declare(rig: &mut Rig, users: &str, rest: &str) {
    rig.write("policy.yaml", format!("users: [{{email: root@example.edu, admin: true}}, {users}]\n{rest}"));
    rig.restart().await.unwrap();
}

async fn listed(rig: &Rig) -> Vec<String> {
    rig.admin().await.users().await.unwrap().iter().map(|user| user.rights.to_string()).collect()
}

#[tokio::test]
async fn what_leaves_the_file_is_undone_and_what_admins_did_stays() {
    let (mut rig, token) = (Rig::start().await, Token::generate());
    let site = format!("sites: [{{name: ucla, tokenSha256: '{}'}}]", token.digest());
    declare(
        &mut rig,
        "{email: A@x.edu, namespaces: [/a, /b]}, {email: b@x.edu}",
        &format!("{site}\ndrain: [n.ucla]\ncopies: 1"),
    )
    .await;
    rig.enrol_node("n.ucla", &token).await.unwrap();
    let (bob, _carol) = (rig.enrol_user("b@x.edu").await, rig.enrol_user("c@x.edu").await);
    rig.admin().await.order(&Order::Grant(rights("a@x.edu", &["/extra"]))).await.unwrap();
    let policy = rig.policy().await;
    assert_eq!((policy.copies, policy.min_copies, policy.draining.len()), (1, 1, 1));

    declare(&mut rig, "{email: a@x.edu, namespaces: [/b]}", "").await;
    assert_eq!(listed(&rig).await, ["a@x.edu [/b, /extra]", "c@x.edu []", "root@example.edu [] as admin"]);
    let (policy, trust) = (rig.policy().await, rig.noc().await.trust().clone());
    assert_eq!((policy.copies, policy.draining.len(), policy.grants.len()), (3, 0, 3));
    assert!(trust.is_revoked(bob.certificate()));
    assert_fails(rig.enrol_node("m.ucla", &token).await, "does not admit");
}

#[tokio::test]
async fn node_is_barred_while_the_file_lists_it_and_its_old_key_for_good() {
    let mut rig = Rig::start().await;
    let token = rig.admin().await.invite_site("ucla").await.unwrap().token.unwrap();
    let old = rig.enrol_node("n.ucla", &token).await.unwrap();
    declare(&mut rig, "", "removeNodes: [n.ucla]\ndrain: [n.ucla]").await;
    assert_fails(rig.enrol_node("n.ucla", &token).await, "has been removed");
    assert_fails(
        rig.admin().await.order(&Order::ReadmitNode("n.ucla".parse().unwrap())).await,
        "says otherwise",
    );
    declare(&mut rig, "", "").await;
    let new = rig.enrol_node("n.ucla", &token).await.unwrap();
    let trust = rig.noc().await.trust().clone();
    assert!(trust.is_revoked(old.certificate()) && !trust.is_revoked(new.certificate()));
}

#[tokio::test]
async fn unchanged_bad_or_empty_file_changes_nothing() {
    let mut rig = Rig::start().await;
    let users = "{email: a@x.edu, namespaces: [/a]}, {email: a@x.edu, namespaces: [/b, /b]}";
    declare(&mut rig, users, "").await;
    let before = rig.policy().await;
    declare(&mut rig, users, "").await;
    for bad in [
        "",
        "# nothing yet\n",
        "copies: 0",
        "copies: 2\nminCopies: 3",
        "colour: blue",
        "users: [{email: a}]",
        "users: [",
    ] {
        rig.write("policy.yaml", bad);
        rig.restart().await.unwrap();
        assert_eq!(rig.policy().await, before, "{bad:?}");
    }
    std::fs::remove_file(rig.folder.path().join("registry")).unwrap();
    rig.write("policy.yaml", "copies: 3\ncolour: blue");
    assert_fails(rig.restart().await, "line 2");
}
