//! Registers cases for each kind of forwarder and data path, and skips those whose needs the machine lacks.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use libtest_mimic::Trial;

use super::failure::run_case;

/// Which forwarder a federation runs, and how its bulk data travels.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub nfd: bool,
    pub direct: bool,
}

impl Setup {
    pub const DEFAULT: Self = Self { nfd: false, direct: true };
}

/// Something that a machine with only Rust may lack.
#[derive(Clone, Copy)]
pub enum Need {
    Program(&'static str),
    /// A module that `python3` can import.
    Python(&'static str),
    /// A file, and the Debian package that has it.
    File(&'static str, &'static str),
    /// The right to mount a file system in a namespace of one's own.
    Mounts,
    /// An environment variable, by which someone asks for a long run.
    Variable(&'static str),
    /// The right to use `/dev/fuse`.
    Fuse,
    /// The right to mount an image file, which no user namespace gives.
    LoopDevices,
}

impl Need {
    pub fn missing(self) -> Option<&'static str> {
        match self {
            Self::Program(program) => {
                let path = std::env::var_os("PATH").unwrap_or_default();
                (!std::env::split_paths(&path).any(|dir| dir.join(program).is_file())).then_some(program)
            }
            Self::Python(module) => {
                (!succeeds(Command::new("python3").args(["-c", &format!("import {module}")])))
                    .then_some(module)
            }
            Self::File(path, package) => (!Path::new(path).exists()).then_some(package),
            Self::Variable(name) => std::env::var_os(name).is_none().then_some(name),
            Self::Fuse => File::options().read(true).write(true).open("/dev/fuse").is_err().then_some("FUSE"),
            Self::Mounts => {
                (!succeeds(Command::new("unshare").args(["-rm", "true"]))).then_some("user namespaces")
            }
            Self::LoopDevices => {
                let has_devices = File::options().read(true).write(true).open("/dev/loop-control").is_ok();
                (!(has_devices && is_real_root())).then_some("root and loop devices")
            }
        }
    }
}

#[derive(Default)]
pub struct Suite(Vec<Trial>);

impl Suite {
    /// Adds a case that runs once.
    pub fn once<F: Fn() + Send + 'static>(&mut self, needs: &[Need], case: F) {
        self.add(name_of::<F>().into(), needs, case);
    }

    /// Adds a case for the built-in forwarder and for NFD, each with and without the direct face.
    pub fn in_every_setup<F: Fn(Setup) + Copy + Send + 'static>(&mut self, needs: &[Need], case: F) {
        self.on_each_forwarder(needs, true, case);
        self.on_each_forwarder(needs, false, case);
    }

    /// Adds a case for the built-in forwarder and for NFD.
    pub fn on_each_forwarder<F: Fn(Setup) + Copy + Send + 'static>(
        &mut self,
        needs: &[Need],
        direct: bool,
        case: F,
    ) {
        for (nfd, forwarder) in [(false, "builtin"), (true, "nfd")] {
            let name =
                format!("{}::{forwarder}_{}", name_of::<F>(), if direct { "direct" } else { "forwarded" });
            let needs: Vec<_> = needs.iter().copied().chain(nfd.then_some(Need::Program("nfd"))).collect();
            self.add(name, &needs, move || case(Setup { nfd, direct }));
        }
    }

    /// Adds a case that runs once, in a process that has its own mounts and only its own network.
    pub fn in_own_namespaces<F: Fn() + Send + 'static>(&mut self, needs: &[Need], case: F) {
        self.add_unshared(AS_MAPPED_ROOT, &[needs, &[Need::Mounts]].concat(), case);
    }

    /// Like [`Self::in_own_namespaces`], but the case stays the machine's root, and so can mount image files.
    pub fn with_loop_devices<F: Fn() + Send + 'static>(&mut self, needs: &[Need], case: F) {
        self.add_unshared(AS_REAL_ROOT, &[needs, &[Need::LoopDevices]].concat(), case);
    }

    fn add_unshared<F: Fn() + Send + 'static>(&mut self, namespaces: &'static str, needs: &[Need], case: F) {
        const MARK: &str = "HYDRA_TEST_OWN_NAMESPACES";
        let needs = [needs, &[Need::Program("ip")]].concat();
        self.add(name_of::<F>().into(), &needs, move || {
            if std::env::var_os(MARK).is_some() {
                return case();
            }
            // A folder with mounts in it can be removed only once they are gone.
            let mut scratch = tempfile::tempdir().unwrap();
            let mut inside = unshare(namespaces);
            inside.arg(std::env::current_exe().unwrap()).args(["--exact", name_of::<F>()]);
            let output = inside.env(MARK, "1").env("TMPDIR", scratch.path()).output().unwrap();
            let [stdout, stderr] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
            scratch.disable_cleanup(!output.status.success());
            assert!(stdout.contains("1 passed"), "{stdout}{stderr}");
            // Pass on standard error, where a case prints its figures.
            eprint!("{stderr}");
        });
    }

    pub fn into_trials(self) -> Vec<Trial> {
        self.0
    }

    fn add(&mut self, name: String, needs: &[Need], case: impl Fn() + Send + 'static) {
        let missing: Vec<_> = needs.iter().filter_map(|need| need.missing()).collect();
        let name =
            if missing.is_empty() { name } else { format!("{name} (skipped: needs {})", missing.join(", ")) };
        let trial = Trial::test(name, move || run_case(case));
        self.0.push(trial.with_ignored_flag(!missing.is_empty()));
    }
}

fn name_of<F>() -> &'static str {
    std::any::type_name::<F>().split_once("::").unwrap().1
}

fn succeeds(command: &mut Command) -> bool {
    command.stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok_and(|status| status.success())
}

const OWN_NETWORK: &str = "HYDRA_TEST_OWN_NETWORK";
/// The options of `unshare` for one's own mounts and network, with and without a user namespace.
const AS_MAPPED_ROOT: &str = "-rmn";
const AS_REAL_ROOT: &str = "-mn";

/// Whether this is the machine's own root, with the right to make namespaces.
fn is_real_root() -> bool {
    let users = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    users.split_whitespace().eq(["0", "0", "4294967295"])
        && succeeds(Command::new("unshare").args([AS_REAL_ROOT, "true"]))
}

/// Runs the arguments that follow in new namespaces, with loopback up.
fn unshare(namespaces: &str) -> Command {
    let mut unshare = Command::new("unshare");
    unshare.args([namespaces, "sh", "-c", "ip link set lo up && exec \"$@\"", "sh"]).env(OWN_NETWORK, "1");
    unshare
}

/// NFD listens on every address, so where it is installed the suite starts again in a network
/// namespace that has only loopback, if the system allows one.
pub fn enter_own_network() {
    if Need::Program("nfd").missing().is_none() {
        try_own_network();
    }
}

/// Starts this program again with its own mounts and only loopback, if the system allows that.
pub fn try_own_network() {
    // Real root does not enter a user namespace, because it could not mount image files there.
    let namespaces = if is_real_root() { AS_REAL_ROOT } else { AS_MAPPED_ROOT };
    if !has_own_network() && succeeds(unshare(namespaces).arg("true")) {
        panic!("{}", unshare(namespaces).args(std::env::args_os()).exec());
    }
}

pub fn has_own_network() -> bool {
    std::env::var_os(OWN_NETWORK).is_some()
}
