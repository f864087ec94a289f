//! Fetch and sync on file systems with random flaws, from two machines at once, and killed at random points.
//!
//! The result is right, or else the exit status is not 0 and nothing that was there is lost.
//! `HYDRA_TEST_DESTINATION_SEEDS=0..500` runs a wider range of seeds.

use std::process::{Child, Stdio};

use super::flawed::{Mounted, fold};
use super::*;

const SEEDS: &str = "HYDRA_TEST_DESTINATION_SEEDS";
const ROUNDS: usize = 2;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Fuse], result_is_right_or_the_command_fails_and_loses_nothing);
}

/// One command, less the mount that it writes to.
#[derive(Clone, Debug)]
struct Job {
    verb: &'static str,
    /// The published name or prefix. What it holds is also in the folder `source`.
    name: &'static str,
    target: &'static str,
    force: bool,
}

struct World<'a> {
    federation: &'a Federation,
    flaws: Flaws,
    rng: fastrand::Rng,
    /// The folder that holds the backing folder `disk`, and its mounts `0` and `1`.
    home: String,
    mounts: [Mounted; 2],
    /// What has happened so far, for the message of a failure.
    story: String,
}

fn publish_sources(federation: &Federation) {
    let (one, two) = (random_bytes(1, 300_000), random_bytes(2, 300_000));
    // A file that begins with another is right for a moment while it is being written.
    let longer = [&one[..], &[0; 20_000], &two[..100_000]].concat();
    for (name, bytes) in [("one", &one), ("two", &two), ("longer", &longer)] {
        let (file, tree) = (format!("source/file/{name}"), format!("source/tree/{name}"));
        write(federation.path(&file), bytes);
        write(federation.path(&format!("{tree}/in/Reads")), bytes);
        write(federation.path(&format!("{tree}/run.sh")), "#!/bin/sh");
        fs::set_permissions(federation.path(&format!("{tree}/run.sh")), fs::Permissions::from_mode(0o755))
            .unwrap();
        symlink("run.sh", federation.path(&format!("{tree}/link"))).unwrap();
    }
    for path in [
        "tree/alike/in/a",
        "tree/alike/in/A",
        "alike/TP53",
        "alike/Tp53",
        "lab/README",
        "lab/sub/b",
        "lab/dir/c",
        "lab/dir/d",
    ] {
        write(federation.path(&format!("source/{path}")), path);
    }
    let files =
        ["/file/one", "/file/two", "/file/longer", "/tree/one", "/tree/two", "/tree/longer", "/tree/alike"];
    for name in files.iter().chain(&["/alike/TP53", "/alike/Tp53", "/lab/README", "/lab/sub/b", "/lab/dir"]) {
        federation.publish(&format!("source{name}"), name, &[]);
    }
}

fn result_is_right_or_the_command_fails_and_loses_nothing() {
    let federation = Federation::single_node();
    publish_sources(&federation);
    let seeds = std::env::var(SEEDS).unwrap_or("0..8".into());
    let (first, end) = seeds.split_once("..").unwrap_or_else(|| panic!("{SEEDS} is a range, such as 0..500"));
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (mut rng, home) = (fastrand::Rng::with_seed(seed), format!("seed{seed}"));
        let (flaws, top) = (Flaws::random(&mut rng), federation.path(&home));
        let mounts = ["0", "1"].map(|mount| flaws.mount(&top.join("disk"), &top.join(mount)));
        let story = format!("seed {seed}, {flaws:?}");
        let mut world = World { federation: &federation, flaws, rng, home, mounts, story };
        for target in ["file", "tree", "lab"].repeat(ROUNDS).into_iter().chain(["alike"]) {
            world.change_something(target);
            world.run_two(target);
        }
        world.finish();
    }
}

impl World<'_> {
    fn on_disk(&self, path: &str) -> std::path::PathBuf {
        let path = if self.flaws.names == Names::Lowered { fold(path) } else { path.into() };
        self.federation.path(&format!("{}/disk/{path}", self.home))
    }

    /// What `job` should leave, or `None` if the file system cannot hold that.
    fn expected(&self, job: &Job) -> Option<Contents> {
        let source = contents(&self.federation.path(&format!("source{}", job.name)));
        let stored = |path: String| if self.flaws.names == Names::Lowered { fold(&path) } else { path };
        let fits = self.flaws.names == Names::Exact || !job.name.ends_with("alike");
        fits.then(|| source.into_iter().map(|(path, bytes)| (stored(path), bytes)).collect())
    }

    /// Makes a local edit, or publishes a new version, or neither.
    fn change_something(&mut self, target: &str) {
        let (mark, path) =
            (format!("mine {}", self.rng.u32(..)), self.rng.choice(["README", "dir/c"]).unwrap());
        match (self.rng.u8(..4), target) {
            (0, "file") => write(self.on_disk("file"), &mark),
            (0, "tree") => write(self.on_disk("tree/in/Reads"), &mark),
            (0, "lab") => write(self.on_disk(&format!("lab/{path}")), &mark),
            (1 | 2, "lab") => {
                write(
                    self.federation.path(&format!("source/lab/{path}")),
                    format!("version {}", self.rng.u32(..)),
                );
                let name = format!("/lab/{}", path.split('/').next().unwrap());
                self.federation.publish(&format!("source{name}"), &name, &["--new-version"]);
            }
            _ => return,
        }
        self.story += &format!("\nchanged {target}");
    }

    fn job(&mut self, target: &'static str) -> Job {
        let (verb, names): (_, &[_]) = match target {
            "file" => ("fetch", &["/file/one", "/file/two", "/file/longer"]),
            "tree" => ("fetch", &["/tree/one", "/tree/two", "/tree/longer", "/tree/alike"]),
            "lab" => ("sync", &["/lab"]),
            _ => ("sync", &["/alike"]),
        };
        Job { verb, name: names[self.rng.usize(..names.len())], target, force: self.rng.bool() }
    }

    fn start(&self, job: &Job, mount: usize) -> Child {
        let mut command =
            self.federation.hydra(&[job.verb, job.name, &format!("{}/{mount}/{}", self.home, job.target)]);
        command
            .args(job.force.then_some("--force"))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    /// Holds one command at a random point, runs another from the other machine, and lets the first go on or kills it.
    fn run_two(&mut self, target: &'static str) {
        let (first, second, before) = (self.job(target), self.job(target), contents(&self.on_disk(target)));
        let (changes, is_killed) =
            (self.rng.usize(..if target == "file" { 14 } else { 30 }), self.rng.u8(..3) == 0);
        self.mounts[0].pause.after(changes);
        let mut held = self.start(&first, 0);
        wait_for("the pause or the end", || {
            self.mounts[0].pause.is_holding() || held.try_wait().unwrap().is_some()
        });
        self.story += &format!("\n{first:?} is held after {changes} changes");
        let at_pause = contents(&self.on_disk(target));
        self.check(&first, !self.mounts[0].pause.is_holding() && held.wait().unwrap().success(), &before);

        let output = self.start(&second, 1).finish();
        self.story += &format!("\n{second:?}: {}: {}", output.status, said(&output));
        self.check(&second, output.status.success(), &at_pause);
        if !self.mounts[0].pause.is_holding() {
            self.story += &format!("\nthe first had ended: {}", said(&held.finish()));
            return self.mounts[0].pause.release();
        }

        let after_second = contents(&self.on_disk(target));
        is_killed.then(|| held.kill().unwrap());
        self.mounts[0].pause.release();
        let first_output = held.finish();
        self.story += &format!("\nthe first goes on: {}: {}", first_output.status, said(&first_output));
        // If the first had published before it was held, the second was free to replace that.
        let was_replaced = second.force && Some(&at_pause) == self.expected(&first).as_ref();
        self.check(&first, first_output.status.success() && !was_replaced, &after_second);
    }

    /// Checks what `job` has made of a target that held `before`.
    #[track_caller]
    fn check(&self, job: &Job, has_succeeded: bool, before: &Contents) {
        let (now, expected) = (contents(&self.on_disk(job.target)), self.expected(job));
        assert!(
            !has_succeeded || expected.as_ref() == Some(&now),
            "it succeeded with a wrong result: {}",
            self.story
        );
        let is_right =
            |path: &String| expected.as_ref().is_some_and(|expected| now.get(path) == expected.get(path));
        let is_whole =
            job.verb == "sync" || now == *before || now.is_empty() || expected.as_ref() == Some(&now);
        assert!(is_whole, "the result is a mix: {}", self.story);
        for (path, bytes) in before.iter().filter(|(path, bytes)| now.get(*path) != Some(bytes)) {
            let is_own_copy = job.verb == "sync" && !bytes.starts_with(b"mine");
            // Between two renames, a replaced folder lies in the hidden one.
            let is_aside = || !now.contains_key(path) && holds(&self.on_disk(""), bytes);
            assert!(
                (job.force || is_own_copy) && (is_right(path) || is_aside()),
                "{path} is lost: {}",
                self.story
            );
        }
    }

    /// Whatever has happened, one forced command now succeeds and tidies up, and so does a plain sync after it.
    fn finish(mut self) {
        let forced =
            [("fetch", "/file/longer", "file"), ("fetch", "/tree/longer", "tree"), ("sync", "/lab", "lab")];
        let forced = forced.map(|(verb, name, target)| Job { verb, name, target, force: true });
        for job in forced.iter().chain([&Job { force: false, ..forced[2].clone() }]) {
            let (before, output) = (contents(&self.on_disk(job.target)), self.start(job, 0).finish());
            self.story += &format!("\nat last {job:?}: {}", said(&output));
            assert!(output.status.success(), "{}", self.story);
            self.check(job, true, &before);
        }
        let hidden = names_in(&self.on_disk("")).into_iter().find(|name| name.starts_with('.'));
        assert_eq!(hidden, None, "{}", self.story);
    }
}

/// Whether some file or link at or below `path` has this content, hidden ones included.
fn holds(path: &Path, bytes: &[u8]) -> bool {
    match path.symlink_metadata().unwrap().is_dir() {
        true => names_in(path).iter().any(|name| holds(&path.join(name), bytes)),
        false => contents(path)[""] == bytes,
    }
}
