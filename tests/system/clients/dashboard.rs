//! The dashboard in a real browser. `dashboard.py` does the clicking.

use hydra_client::InsertOptions;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(
        &[Need::Program("chromium"), Need::Python("playwright")],
        dashboard_browses_files_and_shows_a_repair,
    );
}

fn dashboard_browses_files_and_shows_a_repair() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let (client, mut options) = (federation.client(), InsertOptions::default());
    (options.subject, options.wait_all) = (Some("<img src=x onerror=alert(1)>".into()), true);
    let numbered = (0..30).map(|number| format!("/lab/{number:02}"));
    for name in numbered.chain(["/odd/<svg onload=alert(1)>#?.html".into()]) {
        block_on(client.insert_from(
            &b"<script>alert(1)</script>"[..],
            &name.parse().unwrap(),
            options.clone(),
        ))
        .unwrap();
    }
    let nodes = federation.nodes();
    let victims = nodes[1..3].iter().map(|node| node.pid.unwrap().to_string());
    federation
        .tool("python3")
        .args(["-c", include_str!("dashboard.py"), &nodes[0].http])
        .args(victims)
        .succeeds();
}
