//! A long link to another network namespace: two TUN devices, and a thread that holds each packet
//! back on its way between them. It needs no netem, and only the processor limits its rate.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tappers::{Interface, Tun};

use crate::far_host::FarHost;

pub const NEAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ONE_WAY: Duration = Duration::from_millis(25);
/// Research networks carry jumbo frames.
const MTU: usize = 9000;
/// How many packets may be on their way in each direction. It would take 50 Gbit/s to reach this.
const MAX_PACKETS: usize = 16_384;
const POLL_INTERVAL: Duration = Duration::from_micros(500);

pub struct DelayLine {
    host: FarHost,
    /// The chance of loss, as the bits of an `f64`. The forwarding thread ends when this is dropped.
    loss: Arc<AtomicU64>,
}

impl DelayLine {
    pub fn start() -> Result<Self, String> {
        let host = FarHost::start()?;
        let open = |name| {
            let mut device = Tun::new_named(Interface::new(name)?)?;
            device.set_nonblocking(true).map(|()| device)
        };
        let ends = open("near0").and_then(|near| Ok([near, open("far0")?]));
        let ends = ends.map_err(|cause| format!("cannot use /dev/net/tun: {cause}"))?;
        host.connect(["near0", "far0"], "192.0.2", &format!("mtu {MTU} txqueuelen {MAX_PACKETS}"));
        let line = Self { host, loss: Arc::default() };
        let loss = Arc::downgrade(&line.loss);
        std::thread::spawn(move || forward_packets(&ends, &loss));
        Ok(line)
    }

    /// Sets the chance that a packet is dropped, in each direction.
    pub fn set_loss(&self, loss: f64) {
        self.loss.store(loss.to_bits(), Ordering::Relaxed);
    }

    /// A command that runs at the far end.
    pub fn far_command(&self, program: impl AsRef<OsStr>) -> Command {
        self.host.command(program)
    }
}

fn forward_packets(ends: &[Tun; 2], loss: &Weak<AtomicU64>) {
    let mut queues: [VecDeque<(Instant, Vec<u8>)>; 2] = Default::default();
    let mut buffer = [0; MTU];
    while let Some(loss) = loss.upgrade().map(|bits| f64::from_bits(bits.load(Ordering::Relaxed))) {
        for (from, queue) in queues.iter_mut().enumerate() {
            while let Ok(len) = ends[from].recv(&mut buffer) {
                if fastrand::f64() >= loss && queue.len() < MAX_PACKETS {
                    queue.push_back((Instant::now() + ONE_WAY, buffer[..len].into()));
                }
            }
            let now = Instant::now();
            while let Some((_, packet)) = queue.pop_front_if(|(due, _)| *due <= now) {
                // A packet that the other end does not take is lost, as on any link.
                let _ = ends[1 - from].send(&packet);
            }
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
