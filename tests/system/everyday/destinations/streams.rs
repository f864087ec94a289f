//! Destinations that are streams.

use std::io::Read;
use std::os::fd::AsRawFd;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&["bash", "tar", "mkfifo"].map(Need::Program), streams_are_written_to_and_never_replaced);
}

fn streams_are_written_to_and_never_replaced() {
    let federation = Federation::single_node();
    federation.put("/a", "abc");
    write(federation.path("tree/b"), "b");
    federation.publish("tree", "/tree", &[]);

    // Links of the test's own stand for `/dev/stdout`, so that a fault cannot replace the machine's.
    symlink("/proc/self/fd/1", federation.path("stdout")).unwrap();
    symlink("stdout", federation.path("to-stdout")).unwrap();
    for script in [
        "{ printf '<'; hydra fetch /a /dev/stdout; printf '>'; } > out",
        "{ printf '<'; hydra fetch /a to-stdout --force --json; printf '>'; } > out",
        "{ printf '<'; hydra fetch /a /proc/self/fd/1; printf '>'; } | cat > out",
        "printf '<' > out; hydra fetch /a /dev/fd/1 >> out; printf '>' >> out",
        "printf '<' > out; hydra fetch /a /dev/fd/7 --force 7>> out; printf '>' >> out",
        "{ printf '<'; hydra fetch /a /dev/fd/7 7>&1; printf '>'; } | cat > out",
        "printf '<' > out; hydra fetch /a /dev/stderr 2>> out; printf '>' >> out",
        "printf '<' > out; hydra fetch /a >(cat >> out); wait $!; printf '>' >> out",
        "mkfifo pipe; { printf '<'; cat pipe; printf '>'; } > out & hydra fetch /a pipe --force; wait $!; test -p pipe",
    ] {
        federation.bash(script).succeeds();
        assert_eq!(federation.local_text("out"), "<abc>", "{script}");
    }
    assert!(federation.path("stdout").is_symlink() && federation.path("to-stdout").is_symlink());
    assert_eq!(federation.line("fetch /a /dev/null --json").json()["received_bytes"], 3);
    federation.bash("hydra fetch /a /dev/fd/7 7< out").fails_with("not open for writing");
    federation.bash("hydra fetch /a /dev/fd/200").fails_with("not open for writing");
    federation.bash("hydra fetch /tree to-stdout --force > other").fails_with("it is a directory");
    federation.line("sync / pipe").fails_with("pipe is not a folder");
    assert_eq!(federation.local_text("out"), "<abc>");

    let (mut reader, writer) = std::io::pipe().unwrap();
    let (name, path) = ("/a".parse().unwrap(), format!("/dev/fd/{}", writer.as_raw_fd()));
    block_on(federation.client().fetch(&name, path.as_ref(), Default::default())).unwrap();
    let mut received = [0; 3];
    reader.read_exact(&mut received).unwrap();
    assert_eq!(&received, b"abc");

    federation.stop_for_export();
    let archive = federation.line("export node -").succeeds();
    for script in [
        "hydra export node to-stdout > out",
        "hydra export node /dev/fd/7 7> out",
        "hydra export node >(cat > out); wait $!",
        "cat pipe > out & hydra export node pipe; wait $!",
    ] {
        federation.bash(&format!("rm out; {script}")).succeeds();
        assert!(fs::read(federation.path("out")).unwrap() == archive, "{script}");
    }
    assert_eq!(federation.line("export node /dev/null --json").json()["files"], 2);
    assert_eq!(federation.bash("tar xOf out a tree/b").succeeds(), b"abcb");
}
