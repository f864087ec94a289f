//! What `--encrypt` hides, and what a capability opens.

use std::process::Command;

use hydra_ndn::security::sha256;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], nodes_hold_no_plain_text_no_inner_name_and_no_digest_of_either);
    suite.once(&[], versions_share_chunks_under_one_secret_and_not_under_two);
    suite.once(&[], mistyped_path_inside_is_sent_to_no_node);
    suite.once(&[], capability_opens_its_subtree_and_nothing_else);
    suite.once(&[], wrong_or_cut_off_keys_are_named_and_never_repeated);
}

/// `hydra` as someone who can reach the federation, and has no secret.
fn stranger(federation: &Federation, arguments: &[&str]) -> Command {
    let mut command = federation.hydra(arguments);
    command.env("XDG_CONFIG_HOME", federation.path("stranger"));
    command
}

/// A federation with an encrypted tree, and the capability for all of it.
fn with_encrypted_tree() -> (Federation, String) {
    let federation = Federation::start(Setup::DEFAULT, 3);
    create_sample_tree(&federation.path("tree"));
    let capability = federation.publish("tree", "/lab/run", &["--encrypt"])["capability"].take();
    (federation, capability.as_str().unwrap().into())
}

fn nodes_hold_no_plain_text_no_inner_name_and_no_digest_of_either() {
    let federation = Federation::single_node();
    let record = b"patient 4711 tested positive";
    write(federation.path("tree/cohort-b/jane.txt"), record);
    let digest = sha256(record);
    let secrets = [&record[..], b"cohort-b", b"jane", &digest];
    let leaked = || {
        let packs = fs::read_dir(federation.nodes()[0].dir.join("packs")).unwrap();
        let stored: Vec<_> = packs.flat_map(|pack| fs::read(pack.unwrap().path()).unwrap()).collect();
        secrets.map(|secret| stored.windows(secret.len()).any(|window| window == secret))
    };
    federation.publish("tree", "/tree", &["--encrypt"]);
    let file = federation.publish("tree/cohort-b/jane.txt", "/file", &["--encrypt"]);
    assert_eq!(leaked(), [false; 4]);
    assert!(file["encrypted"] == true && file["media_type"].is_null());
    federation.assert_holds("/file", record);
    federation.assert_holds("/tree/cohort-b/jane.txt", record);
    assert_eq!(federation.nodes()[0].get("/files/tree/cohort-b/jane.txt").unwrap().0, 403);
    let mode = federation.path(".config/hydra/secret").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    federation.hydra(&["insert", "tree", "/tree", "--new-version"]).fails_with("add --encrypt");
    federation.hydra(&["insert", "tree", "/b", "--secret-file", "another"]).fails_with("add --encrypt");
    assert_eq!(leaked(), [false; 4]);
    federation.publish("tree", "/tree", &["--new-version", "--no-encrypt"]);
    assert_eq!(leaked(), [true; 4]);
    federation.publish("tree", "/tree", &["--new-version", "--encrypt"]);
    federation.hydra(&["rollback", "/tree"]).fails_with("add --no-encrypt");
    federation.hydra(&["rollback", "/tree", "--no-encrypt"]).succeeds();
}

fn versions_share_chunks_under_one_secret_and_not_under_two() {
    let (federation, _) = with_encrypted_tree();
    assert_eq!(federation.publish("tree", "/lab/run", &["--encrypt"])["unchanged"], true);
    write(federation.path("tree/many/0700"), "an edit");
    let ours = federation.publish("tree", "/lab/run", &["--encrypt", "--new-version"]);
    assert!(number(&ours, "sent_bytes") < number(&ours, "size") / 10, "{ours}");
    assert_eq!(federation.column(&["diff", "/lab/run"], "path"), ["many/0700"]);
    federation.hydra(&["fetch", "/lab/run"]).succeeds();
    federation.assert_same_tree("tree", "run");

    let flags = ["--new-version", "--encrypt", "--secret-file", "another", "--new-secret"];
    federation.hydra(&["insert", "tree", "/lab/run"]).args(&flags[..4]).fails_with("with another secret");
    let guess = federation.publish("tree", "/lab/run", &flags);
    assert!(guess["saved_bytes"] == 0 && guess["sha256"] != ours["sha256"], "{guess}");
}

fn mistyped_path_inside_is_sent_to_no_node() {
    let (federation, _) = with_encrypted_tree();
    let link = Link::to(&federation.nodes()[0].face, Faults::default());
    let fetch =
        |name| federation.hydra(&["fetch", name, "-", "--data-path", "forwarder", "--face", &link.face]);
    fetch("/lab/run/Jane-Doe").fails_with("has no Jane-Doe");
    fetch("/lab/run/Jane-Doe").args(["--version", "5"]).fails_with("no version 5");
    assert!(!link.has_carried(b"Jane-Doe"));
    fetch("/lab/Jane-Doe").fails_with("no file has that name");
    assert!(link.has_carried(b"Jane-Doe"));
}

fn capability_opens_its_subtree_and_nothing_else() {
    let (federation, whole) = with_encrypted_tree();
    stranger(&federation, &["fetch", "/lab/run"]).fails_with("it is encrypted");
    stranger(&federation, &["ls", "/lab/run"]).fails_with("it is encrypted");
    stranger(&federation, &["fetch", &whole, "all"]).succeeds();
    federation.assert_same_tree("tree", "all");

    let part = stranger(&federation, &["share", &format!("{whole}/lanes")]).succeeds();
    assert_eq!(part, federation.hydra(&["share", "/lab/run/lanes"]).succeeds());
    write(federation.path("capability"), &part);
    let part = String::from_utf8(part).unwrap().trim().to_owned();
    stranger(&federation, &["fetch", &part]).succeeds();
    federation.assert_same_tree("tree/lanes", "lanes");
    let by_file = ["fetch", "/lab/run/two/counts.tsv", "-", "--capability", "capability"];
    assert_eq!(stranger(&federation, &by_file).succeeds(), b"gene\t7\n");
    stranger(&federation, &["fetch", &format!("{part}/run.sh"), "-"]).fails_with("has no run.sh");
    assert!(!stranger(&federation, &["fetch", &format!("{part}/../run.sh"), "-"]).finish().status.success());

    // The subtree's key does not open the folder above it.
    let [whole, mut part] =
        [whole, part].map(|text| text.parse::<hydra_protocol::tree::Capability>().unwrap());
    let key = part.member.item.key;
    part.member = whole.member;
    part.member.item.key = key;
    stranger(&federation, &["ls", &part.to_string()]).fails_with("does not open it");
}

fn wrong_or_cut_off_keys_are_named_and_never_repeated() {
    let (federation, whole) = with_encrypted_tree();
    let middle = whole.len() / 2;
    let other = if whole.as_bytes()[middle] == b'A' { "B" } else { "A" };
    let altered = format!("{}{other}{}", &whole[..middle], &whole[middle + 1..]);
    for damaged in [&whole[..whole.len() - 1], &whole[..middle], &altered] {
        let mut fetch = stranger(&federation, &["fetch", damaged]);
        fetch.fails_with("the capability is cut short or damaged");
        assert!(!String::from_utf8_lossy(&fetch.finish().stderr).contains(&whole[20..40]));
    }
    stranger(&federation, &["fetch", &whole[8..]]).fails_with("a capability begins with");
    stranger(&federation, &["ls", &format!(" {whole}")]).succeeds();
    for command in [&["log"][..], &["diff"], &["delete"], &["query", "file"], &["sync", "/lab"]] {
        let mut misplaced = stranger(&federation, command);
        misplaced.arg(&whole).fails_with("this command takes a name");
        assert!(!String::from_utf8_lossy(&misplaced.finish().stderr).contains(&whole[20..40]));
    }
    let secret = fs::read_to_string(federation.path(".config/hydra/secret")).unwrap();
    stranger(&federation, &["fetch", "/lab/run", "--secret-file", secret.trim()]).fails_with("name its file");
    federation.publish("tree/run.sh", "/other", &["--encrypt", "--secret-file", "another"]);
    stranger(&federation, &["fetch", "/other", "--capability", &whole])
        .fails_with("the capability is for version");
    federation.hydra(&["fetch", "/other"]).fails_with("does not open it");
    write(federation.path("short"), &fs::read(federation.path("another")).unwrap()[..30]);
    federation.hydra(&["fetch", "/other", "--secret-file", "short"]).fails_with("is cut short");
    federation
        .hydra(&["fetch", "/other", "--secret-file", "absent"])
        .fails_with("cannot read the secret in absent");
    assert!(!federation.path("run").exists() && !federation.path("other").exists());
}
