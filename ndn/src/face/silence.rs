//! Detecting a connection that is dead although neither end has closed it.
//!
//! This happens when a host loses power, or when a firewall or a load balancer forgets a connection. The end
//! that dialled sends probes, because it must reconnect quickly. The end that accepted relies on TCP
//! keepalive instead, because its clients may be any software and may be paused.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{ExpressError, Face};
use crate::{Interest, Name};

/// How many probes are sent within one silence limit. A path that was answering in time counts as dead once
/// it has missed this many in a row.
const PROBES_PER_LIMIT: u32 = 4;
/// How many missed probes make a path count as dead if it is slow or loaded, or has never answered a probe.
const MISSES_WHEN_SLOW: u32 = 10;

/// How long the other host may acknowledge nothing before the operating system closes a connection.
const VANISHED_AFTER: Duration = Duration::from_secs(20);
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(10))
    .with_interval(Duration::from_secs(2))
    .with_retries(5);

/// Makes the operating system close a connection once the other host has acknowledged nothing for 20 seconds.
/// On Linux it also closes if the other program reads nothing for that long while data is waiting.
pub fn close_if_peer_vanishes(stream: &TcpStream) {
    close_if_idle_peer_vanishes(stream);
    // No keepalive is sent while data is waiting, and Linux retransmits that for a quarter of an hour.
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_user_timeout(Some(VANISHED_AFTER));
}

/// Like [`close_if_peer_vanishes`], but only while no data is waiting to be sent, so that a slow reader is
/// not disconnected.
pub fn close_if_idle_peer_vanishes(stream: &TcpStream) {
    // Failure means that the peer has already gone, which the first read reports.
    let _ = SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE);
}

/// A `/localhop` name goes one hop. Nothing serves this one, so the forwarder there answers with a Nack.
fn probe_prefix() -> Name {
    Name::root().child("localhop").child("hydra").child("probe")
}

pub(super) fn is_probe(name: &Name) -> bool {
    name.get(0).is_some_and(|first| first.is("localhop")) && name.starts_with(&probe_prefix())
}

/// Sends one probe, and says whether anything answered it within `lifetime`.
pub(crate) async fn probe(face: &Face, next_hop: Option<u64>, lifetime: Duration) -> bool {
    let interest = Interest::new(probe_prefix().child(fastrand::u64(..).to_be_bytes())).lasting(lifetime);
    !matches!(face.express_via(interest, next_hop).await, Err(ExpressError::Timeout))
}

/// The result of one probe.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ProbeResult {
    Answered,
    /// The probe was not answered in time. The path has received this many bytes since it was opened.
    Missed {
        received_bytes: u64,
    },
    /// This machine's own forwarder is slow, which says nothing about the path.
    Unknown,
    /// The path no longer exists.
    Gone,
}

/// Calls `check` repeatedly, and returns once the path is silent or gone. `check` sends one probe with the
/// lifetime that it is given.
pub(crate) async fn until_silent<F: Future<Output = ProbeResult>>(
    mut limit: watch::Receiver<Duration>,
    check: impl Fn(Duration) -> F,
) {
    let mut silence = Silence::default();
    loop {
        let step = *limit.borrow_and_update() / PROBES_PER_LIMIT;
        let result = check(step).await;
        if silence.is_confirmed_by(result) {
            return;
        }
        // A missed probe has already waited for a whole step.
        if !matches!(result, ProbeResult::Missed { .. })
            && let Ok(Err(_limit_is_final)) = timeout(step, limit.changed()).await
        {
            sleep(step).await;
        }
    }
}

/// Decides when a path is dead. It counts probes and not time, so a process that was suspended does not blame
/// the path for the gap.
#[derive(Debug, Default)]
struct Silence {
    is_prompt: bool,
    misses: u32,
    received_bytes: Option<u64>,
}

impl Silence {
    /// Records the result of a probe, and returns whether the path now counts as dead.
    fn is_confirmed_by(&mut self, result: ProbeResult) -> bool {
        match result {
            ProbeResult::Answered => *self = Self { is_prompt: true, ..Self::default() },
            ProbeResult::Missed { received_bytes } => match self.received_bytes.replace(received_bytes) {
                Some(before) if before != received_bytes => (self.is_prompt, self.misses) = (false, 0),
                _ => self.misses += 1,
            },
            ProbeResult::Unknown => self.misses = 0,
            ProbeResult::Gone => return true,
        }
        self.misses >= if self.is_prompt { PROBES_PER_LIMIT } else { MISSES_WHEN_SLOW }
    }
}

#[cfg(test)]
mod tests {
    use std::iter::{once, repeat, repeat_n};

    use super::*;

    fn missed(received_bytes: u64) -> ProbeResult {
        ProbeResult::Missed { received_bytes }
    }

    /// How many of the first thousand probe results it takes for the path to count as dead.
    fn given_up_after(results: impl Iterator<Item = ProbeResult>) -> Option<usize> {
        let mut silence = Silence::default();
        results.take(1000).position(|result| silence.is_confirmed_by(result)).map(|index| index + 1)
    }

    #[test]
    fn prompt_path_is_given_up_at_the_limit_and_an_unproven_one_later() {
        assert_eq!(given_up_after(once(ProbeResult::Answered).chain(repeat(missed(7)))), Some(1 + 4));
        assert_eq!(given_up_after(repeat(missed(7))), Some(10));
    }

    #[test]
    fn loaded_path_is_kept_for_as_long_as_it_brings_anything() {
        assert_eq!(given_up_after(once(ProbeResult::Answered).chain((0..).map(missed))), None);
    }

    #[test]
    fn path_that_has_become_slow_is_allowed_longer_gaps() {
        let gaps_of_nine = (1..).flat_map(|bytes| repeat_n(missed(bytes), 9));
        assert_eq!(given_up_after([ProbeResult::Answered, missed(0)].into_iter().chain(gaps_of_nine)), None);
    }

    #[test]
    fn stalled_local_forwarder_is_not_held_against_the_path() {
        let stalls = [missed(7), missed(7), ProbeResult::Unknown].into_iter().cycle();
        assert_eq!(given_up_after(once(ProbeResult::Answered).chain(stalls)), None);
    }
}
