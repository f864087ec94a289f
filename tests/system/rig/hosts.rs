//! Simulates hosts with network namespaces. Only a case that has its own mounts and network may use this.

use std::ffi::OsStr;
use std::process::Command;

use super::Run;

pub fn ip(arguments: &str) {
    Command::new("ip").args(arguments.split(' ')).succeeds();
}

/// Makes the host 192.0.2.`number`, and plugs it into `bridge` as `port<number>`.
pub fn add_host(number: usize, bridge: &str) {
    ip(&format!("netns add host{number}"));
    ip(&format!("link add port{number} up master {bridge} type veth peer name eth0 netns host{number}"));
    for step in [&format!("address add 192.0.2.{number}/24 dev eth0"), "link set eth0 up", "link set lo up"] {
        ip(&format!("-n host{number} {step}"));
    }
}

pub fn on_host(number: usize, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("ip");
    command.args(["netns", "exec", &format!("host{number}")]).arg(program);
    command
}
