//! Another host: a network namespace that starts with no interface.

use std::ffi::OsStr;
use std::process::Command;

use crate::rig::{Run, Running, has_own_network, ip, wait_for};

/// The namespace lasts as long as the process in it.
pub struct FarHost(Running);

impl FarHost {
    pub fn start() -> Result<Self, String> {
        if !has_own_network() {
            return Err("it needs user namespaces".into());
        }
        let process_inside = Running(Command::new("unshare").args(["-n", "sleep", "1d"]).spawn().unwrap());
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        wait_for("the far namespace", || namespace(&process_inside.0.id().to_string()) != namespace("self"));
        Ok(Self(process_inside))
    }

    /// Moves the device `far` to the far host, and sets up both ends of the link with `options`. This end, `near`,
    /// gets the address `<network>.1` and that one `<network>.2`.
    pub fn connect(&self, [near, far]: [&str; 2], network: &str, options: &str) {
        ip(&format!("link set {far} netns {}", self.0.0.id()));
        let steps = |device: &str, host: u8| {
            [
                format!("address add {network}.{host}/24 dev {device}"),
                format!("link set {device} up {options}"),
            ]
        };
        steps(near, 1).iter().for_each(|step| ip(step));
        steps(far, 2).iter().for_each(|step| drop(self.command("ip").args(step.split(' ')).succeeds()));
    }

    /// A command that runs on the far host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["-n", "-t", &self.0.0.id().to_string()]).arg(program);
        command
    }
}
