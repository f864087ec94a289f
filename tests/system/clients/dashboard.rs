//! The dashboard in a real browser. `dashboard.py` does the clicking.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use hydra_client::InsertOptions;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(
        &[
            Need::Program("chromium"),
            Need::Python("playwright"),
            Need::Program("curl"),
            Need::Program("wget"),
        ],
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
    let folder = federation.path("run/lane 1");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(OsStr::from_bytes(b"caf\xe9\n.txt")), "not UTF-8").unwrap();
    for content in ["first", "second"] {
        fs::write(folder.join("it's $(exit 1) `b` é!.txt"), content).unwrap();
        federation.hydra(&["insert", "run", "/odd/run", "--new-version", "--wait", "all"]).succeeds();
    }
    let nodes = federation.nodes();
    let victims = nodes[1..3].iter().map(|node| node.pid.unwrap().to_string());
    federation
        .tool("python3")
        .args(["-c", include_str!("dashboard.py"), &nodes[0].http])
        .arg(env!("CARGO_BIN_EXE_hydra"))
        .args(victims)
        .env("HYDRA_CONFIG", federation.dir().join("client.yaml"))
        .env(hydra_client::discovery::SWITCH, "off")
        .succeeds();
}
