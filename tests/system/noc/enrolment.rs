//! Founding a federation, and enrolling its nodes and users.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use hydra_protocol::invitation::Invitation;
use rustix::process::Signal;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    let mail = [Need::Python("aiosmtpd"), Need::Program("openssl")];
    suite.once(&[], federation_is_founded_by_hand_and_its_node_enrols_itself);
    suite.on_each_forwarder(&[], true, user_enrols_once_with_a_code);
    suite.once(&[], first_contact_must_match_the_fingerprint);
    suite.once(&[], node_with_a_wiped_disk_enrols_again_under_its_name);
    suite.once(&mail, user_enrols_with_a_mailed_pin_and_no_secret_is_logged);
    suite.once(&mail, guessing_ends_the_enrolment_and_then_the_mail);
    suite.once(&mail, mail_server_is_greeted_with_the_senders_domain_or_the_given_name);
    suite.once(&mail, mail_is_sent_only_over_trusted_tls_with_a_login);
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn federation_is_founded_by_hand_and_its_node_enrols_itself() {
    let home = tempfile::tempdir().unwrap();
    let run = |line: &str| {
        let mut command = hydra(home.path());
        command.args(line.split(' ')).env("HYDRA_CONFIG", "noc/admin/client.yaml");
        command
    };
    let start = |line| Running(run(line).stderr(Stdio::null()).spawn().unwrap());
    let write = |name: &str, text: &str| fs::write(home.path().join(name), text).unwrap();
    let (noc, face) = (free_address(), free_address());
    let init = format!(
        "noc init --dir noc --admin Root@Example.edu --prefix /lab/fed --listen {noc} --expose tcp://{face}"
    );
    run(&init).succeeds();
    run(&init).fails_with("a NOC is founded once");
    let declared = fs::read_to_string(home.path().join("noc/policy.yaml")).unwrap();
    write("noc/policy.yaml", &format!("copies: 1\n{declared}"));
    let _noc = start("noc --config noc/noc.yaml");
    wait_for("the NOC", || run("admin users").finish().status.success());
    run("noc --config noc/noc.yaml").fails_with("another NOC is running");
    write("invitation", str::from_utf8(&run("admin invite-site clemson").succeeds()).unwrap());

    let socket = home.path().join("nfd.sock");
    write("forwarder.yaml", &format!("unix: nfd.sock\ntcp: ['{face}']"));
    let node = |name: &str| {
        let rest = format!(
            "prefix: /lab/fed\njoin: invitation\nnoc: tcp://{noc}\nforwarder: unix://{}",
            socket.display()
        );
        write("node.yaml", &format!("name: {name}\ndir: {name}\n{rest}"));
    };
    node("a.ucla");
    run("node --config node.yaml")
        .fails_with("it is for the site clemson, and this node's name puts it in ucla");
    node("a.clemson");
    let _servers = [start("forwarder --config forwarder.yaml"), start("node --config node.yaml")];
    wait_for("the node to serve", || run("insert node.yaml /lab/a").finish().status.success());
    assert_eq!(run("admin policy --json").json()["roster"][0], "a.clemson");
    for key in
        ["noc/anchor/key.pem", "noc/registry", "noc/admin/identity/key.pem", "a.clemson/identity/key.pem"]
    {
        assert_eq!(mode(&home.path().join(key)), 0o600, "{key}");
    }
}

fn user_enrols_once_with_a_code(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let invitation =
        String::from_utf8(federation.admin(&["invite", "Alice@Example.EDU", "/axolotl"])).unwrap();
    fs::write(federation.path("invitation"), &invitation).unwrap();
    federation.by("alice", &["enroll", invitation.trim()]).fails_with("can be seen by others");
    federation
        .hydra(&["enroll", "invitation", "--config", "invitation/client.yaml"])
        .fails_with("cannot write to");
    let admins = federation.dir().join("client.yaml");
    federation
        .hydra(&["enroll", "invitation", "--config"])
        .arg(admins)
        .fails_with("is for another federation or user");

    let mut pasted = federation.spawn(&["enroll", "--config", "alice/client.yaml"]);
    write!(pasted.stdin.take().unwrap(), "{}\n{}", &invitation[..70], &invitation[70..]).unwrap();
    pasted.succeeds();
    federation.by("thief", &["enroll", "invitation"]).fails_with("the code is wrong, used or expired");

    let me = federation.by("alice", &["whoami", "--json"]).json();
    assert_eq!(
        (&me["user"], &me["namespaces"][0], &me["admin"]),
        (&"alice@example.edu".into(), &"/axolotl".into(), &false.into())
    );
    assert_eq!(me["expires"], federation.identity_of("alice").certificate().validity().not_after.to_string());
    assert_eq!(mode(&federation.path("alice/identity/key.pem")), 0o600);
    federation.insert_by("alice", "/axolotl/a").succeeds();
}

fn first_contact_must_match_the_fingerprint() {
    let (ours, impostor) = (Federation::start(Setup::DEFAULT, 1), Federation::start(Setup::DEFAULT, 1));
    impostor.admin(&["invite", "alice@example.edu"]);
    fs::write(ours.path("invitation"), ours.admin(&["invite", "alice@example.edu"])).unwrap();
    ours.by("alice", &["enroll", "invitation", "--face", &impostor.nodes()[0].face])
        .fails_with("does not have the fingerprint in the invitation");
    assert!(!ours.path("alice").exists());
    assert!(!fs::read_to_string(impostor.dir().join("noc/noc.log")).unwrap().contains("enrolment"));
    ours.by("alice", &["enroll", "invitation"]).succeeds();
}

fn node_with_a_wiped_disk_enrols_again_under_its_name() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"kept");
    let (node, before) = (federation.node("node2.local"), federation.node("node2.local").identity());
    federation.end_node(&node.name, Signal::KILL);
    fs::remove_dir_all(&node.dir).unwrap();
    federation.up();
    let after = node.identity();
    assert_eq!(after.certificate().identity(), before.certificate().identity());
    assert_ne!(after.certificate().public_key(), before.certificate().public_key());
    wait_for("its copy", || node.stored_bytes() > 0 && federation.holders("/lab/a").len() == 3);

    let client = federation.client();
    let old_disk = block_on(async { client.noc().await.unwrap().renew(&before).await });
    assert!(format!("{old_disk:?}").contains("another key has enrolled"), "{old_disk:?}");
}

const PASSWORD: &str = "correct-horse-battery";

/// A real mail server on loopback that demands TLS and a login, and keeps each mail as a file.
struct MailServer {
    _process: Running,
    port: String,
    tls: &'static str,
}

impl MailServer {
    fn start(federation: &Federation, tls: &'static str) -> Self {
        let certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.crt \
            -subj /CN=mail -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        Command::new("openssl")
            .args(certificate.split_whitespace())
            .current_dir(federation.path(""))
            .succeeds();
        fs::write(federation.path("password"), format!("{PASSWORD}\n")).unwrap();
        let mut python = Command::new("python3");
        python.args(["-c", include_str!("mail_server.py"), tls]).current_dir(federation.path(""));
        let (mut process, mut port) =
            (python.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap(), String::new());
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut port).unwrap();
        let server = Self { _process: Running(process), port: port.trim().into(), tls };
        server.give_to_noc(federation, true);
        server
    }

    fn give_to_noc(&self, federation: &Federation, trusted: bool) {
        let (Self { port, tls, .. }, home) = (self, federation.path("").display().to_string());
        let roots = if trusted { format!("caFile: {home}/tls.crt") } else { String::new() };
        let login = format!("username: noc\npasswordFile: {home}/password\n{roots}");
        federation.configure_noc(
            "smtp",
            &format!("host: 127.0.0.1\nport: {port}\ntls: {tls}\nfrom: Hydra <noc@example.edu>\n{login}"),
        );
    }
}

/// The envelope's recipients, a line each, and then the message.
fn mail(federation: &Federation, number: usize) -> String {
    let path = federation.path(&format!("mail-{number}"));
    wait_for("a mail", || path.exists());
    fs::read_to_string(path).unwrap()
}

fn pin_in(mail: &str) -> &str {
    &mail.split_once("Your PIN is ").unwrap().1[..8]
}

/// Runs `hydra enroll` until mail `number` has come, and types what `typed` makes of its PIN.
fn enrol_typing(
    federation: &Federation,
    arguments: &[&str],
    number: usize,
    typed: impl Fn(&str) -> String,
) -> std::process::Child {
    let mut enrol = federation.spawn(&[&["enroll", "--config", "alice/client.yaml"], arguments].concat());
    enrol.stdin.take().unwrap().write_all(typed(pin_in(&mail(federation, number))).as_bytes()).unwrap();
    enrol
}

fn user_enrols_with_a_mailed_pin_and_no_secret_is_logged() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let _server = MailServer::start(&federation, "StartTls");
    federation.down();
    fs::remove_dir_all(&federation.nodes()[0].dir).unwrap();
    federation.hydra(&["local", "up", "--detach"]).env("HYDRA_LOG", "trace,sled=warn").succeeds();

    // These signs mean something in a header, a URI or an NDN name.
    let address = "o'neil+=x@example.edu";
    fs::write(federation.path("invitation"), federation.admin(&["invite", "O'Neil+=X@Example.edu", "/lab"]))
        .unwrap();
    enrol_typing(&federation, &["invitation"], 0, |pin| format!("0\n\n {pin} \n")).succeeds();
    let first = mail(&federation, 0);
    assert!(
        first.starts_with(&format!("{address}\n\n")) && first.contains(&format!("\r\nTo: {address}\r\n")),
        "{first}"
    );
    enrol_typing(&federation, &["--email", &address.to_uppercase()], 1, |pin| format!("{pin}\n")).succeeds();
    federation.by("alice", &["insert", "invitation", "/lab/a"]).succeeds();
    federation
        .by("alice", &["enroll", "--email", "stranger@example.edu", "--force"])
        .fails_with("not on the allow-list");
    federation
        .hydra(&["admin", "invite", "a@example.edu\r\nBcc: b@example.edu"])
        .fails_with("not a valid email address");

    let token_in = |path| fs::read_to_string(path).unwrap().parse::<Invitation>().unwrap().token;
    assert_eq!(token_in(federation.path("invitation")), None);
    federation.enrol("bob", "/bob");
    let tokens = [federation.path("invitation"), federation.dir().join("invitation")]
        .map(|path| token_in(path).unwrap());
    let secrets = [tokens[0].reveal(), tokens[1].reveal(), pin_in(&first), PASSWORD, "PRIVATE KEY"];
    for file in [
        "noc/noc.log",
        "noc/registry",
        "noc/noc.yaml",
        "noc/policy.yaml",
        "node1/node.log",
        "node1/forwarder.log",
    ] {
        let text = String::from_utf8_lossy(&fs::read(federation.dir().join(file)).unwrap()).into_owned();
        assert_eq!(secrets.iter().find(|secret| text.contains(*secret)), None, "{file}");
    }
}

fn guessing_ends_the_enrolment_and_then_the_mail() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let _server = MailServer::start(&federation, "Implicit");
    fs::write(federation.path("invitation"), federation.admin(&["invite", "alice@example.edu"])).unwrap();
    for number in 0..4 {
        enrol_typing(&federation, &["invitation"], number, |pin| format!("1\n2\n3\n{pin}\n"))
            .fails_with("wrongly too often");
    }
    federation.by("alice", &["enroll", "invitation"]).fails_with("too many PINs were mailed");
    assert!(!federation.path("mail-4").exists() && !federation.path("alice/identity").exists());
    assert_eq!(federation.hydra(&["admin", "users", "--json"]).json()[1]["keys"], serde_json::json!([]));
    federation.enrol("alice", "/lab");
}

fn mail_is_sent_only_over_trusted_tls_with_a_login() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let server = MailServer::start(&federation, "StartTls");
    fs::write(federation.path("invitation"), federation.admin(&["invite", "alice@example.edu"])).unwrap();
    let fails_because = |logged: &str| {
        assert!(!federation.by("alice", &["enroll", "invitation"]).finish().status.success());
        wait_for(logged, || {
            fs::read_to_string(federation.dir().join("noc/noc.log")).unwrap().contains(logged)
        });
    };
    fs::write(federation.path("password"), "wrong").unwrap();
    fails_because("535");
    fs::write(federation.path("password"), PASSWORD).unwrap();
    server.give_to_noc(&federation, false);
    fails_because("UnknownIssuer");
    assert!(!federation.path("mail-0").exists());
}

fn mail_server_is_greeted_with_the_senders_domain_or_the_given_name() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let _server = MailServer::start(&federation, "StartTls");
    fs::write(federation.path("invitation"), federation.admin(&["invite", "alice@example.edu"])).unwrap();
    let greeting = |number| {
        enrol_typing(&federation, &["invitation", "--force"], number, |pin| format!("{pin}\n")).succeeds();
        fs::read_to_string(federation.path("greeting")).unwrap()
    };
    assert_eq!(greeting(0), "example.edu");

    federation.kill_noc();
    let mut noc = federation.hydra(&["noc", "--config"]);
    noc.arg(federation.dir().join("noc/noc.yaml")).env("HYDRA_SMTP_HELLO", "two words");
    noc.fails_with("HYDRA_SMTP_HELLO: \"two words\" is not a host name");
    federation.hydra(&["local", "up", "--detach"]).env("HYDRA_SMTP_HELLO", "noc.example.edu").succeeds();
    assert_eq!(greeting(1), "noc.example.edu");
}
