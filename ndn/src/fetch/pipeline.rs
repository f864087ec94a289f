//! Which Interest to send next, and when to send one again. No I/O happens here.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::window::Window;

/// A path counts as dead when it has answered nothing for this long, or for two retransmission timeouts if
/// that is longer.
const MIN_SILENCE: Duration = Duration::from_millis(2500);
/// The most transmissions of one Interest. One segment that never arrives must not block a path that answers
/// everything else.
const MAX_SENDS: u32 = 16;
/// Once the window is full, sending resumes only when this many segments are free, or an eighth of the window
/// if that is less. Interests that are sent together cost a forwarder and a producer far fewer reads and
/// wake-ups.
const BURST: usize = 16;

/// What the caller must do next. A token is the caller's own number for one Interest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send the Interest with this token, with a new nonce.
    Send(u64),
    /// Give up on the Interest with this token, because it has been sent too often.
    GiveUp(u64),
    /// The whole path is silent, and the pipeline has dropped every token.
    Silent,
}

#[derive(Clone, Copy, Debug)]
struct WantedInterest {
    /// How many segments of the window the Interest takes.
    segments: usize,
    sends: u32,
    /// When the Interest was sent, if it is in flight.
    sent_at: Option<Instant>,
}

/// Congestion control and retransmission for the Interests on one path.
#[derive(Debug)]
pub struct Pipeline {
    window: Window,
    wanted: HashMap<u64, WantedInterest>,
    waiting: VecDeque<u64>,
    /// The transmissions, oldest first. One that has since been answered or repeated is skipped when it
    /// reaches the front.
    sent: VecDeque<(u64, Instant)>,
    /// This and `wanted_segments` are counted in segments.
    in_flight: usize,
    wanted_segments: usize,
    silent_since: Option<Instant>,
    /// Set when the window fills, until there is room for a [`BURST`].
    is_full: bool,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self::new(false)
    }
}

impl Pipeline {
    /// Set `is_lossless` for a path that never loses packets. The pipeline then waits longer before it
    /// retransmits.
    pub fn new(is_lossless: bool) -> Self {
        Self {
            window: Window::new(is_lossless),
            wanted: HashMap::new(),
            waiting: VecDeque::new(),
            sent: VecDeque::new(),
            in_flight: 0,
            wanted_segments: 0,
            silent_since: None,
            is_full: false,
        }
    }

    /// Queues an Interest for one segment.
    pub fn want(&mut self, token: u64) {
        self.want_weighted(token, 1);
    }

    /// Queues an Interest whose Data takes as much of the window as `segments` segments.
    pub fn want_weighted(&mut self, token: u64, segments: usize) {
        self.remove(token);
        self.wanted.insert(token, WantedInterest { segments, sends: 0, sent_at: None });
        self.wanted_segments += segments;
        self.waiting.push_back(token);
    }

    /// Whether enough is queued to keep the window full, and to let it grow.
    pub fn has_enough_queued(&self) -> bool {
        self.wanted_segments >= self.window.size() * 2
    }

    /// The path's estimated rate in segments a second, or 0 before the first answer.
    pub fn rate(&self) -> f64 {
        self.window.rate()
    }

    /// Drops an Interest that is no longer wanted.
    pub fn forget(&mut self, token: u64) {
        self.remove(token);
        if self.wanted.is_empty() {
            self.silent_since = None;
        }
    }

    /// Records that the Data for `token` has arrived, and adjusts the window.
    pub fn handle_data(&mut self, now: Instant, token: u64, congestion_marked: bool) {
        let Some(wanted) = self.remove(token) else { return };
        self.silent_since = (self.in_flight > 0).then_some(now);
        let Some(sent_at) = wanted.sent_at else { return };
        // The Data of a retransmitted Interest could answer any of its transmissions, so it gives no
        // round-trip sample.
        if wanted.sends == 1 {
            self.window.sample(now - sent_at);
        }
        if congestion_marked {
            self.window.shrink(now, sent_at, false);
        } else {
            self.window.grow(now, wanted.segments, self.wanted_segments);
        }
    }

    /// Records a Congestion or Duplicate Nack, and shrinks the window. The Interest is sent again only when
    /// it times out, because sending it at once would add to the congestion.
    pub fn handle_congestion(&mut self, now: Instant, token: u64) {
        if let Some(WantedInterest { sent_at: Some(sent_at), .. }) = self.wanted.get(&token) {
            self.window.shrink(now, *sent_at, false);
        }
    }

    /// The next thing to do. Call it until it returns `None`.
    pub fn poll_step(&mut self, now: Instant) -> Option<Step> {
        if self.silence_deadline().is_some_and(|deadline| deadline <= now) {
            *self = Self::new(self.window.is_lossless);
            return Some(Step::Silent);
        }
        self.requeue_overdue(now);
        while self.has_room() {
            let token = self.waiting.pop_front()?;
            let Some(wanted) = self.wanted.get_mut(&token) else { continue };
            if wanted.sends == MAX_SENDS {
                self.forget(token);
                return Some(Step::GiveUp(token));
            }
            *wanted = WantedInterest { sends: wanted.sends + 1, sent_at: Some(now), ..*wanted };
            self.in_flight += wanted.segments;
            self.sent.push_back((token, now));
            self.silent_since.get_or_insert(now);
            return Some(Step::Send(token));
        }
        None
    }

    /// When [`Self::poll_step`] next has something to do, if nothing arrives first.
    pub fn next_deadline(&self) -> Option<Instant> {
        let timeout = self.sent.front().map(|(_, sent_at)| *sent_at + self.window.timeout());
        timeout.into_iter().chain(self.silence_deadline()).min()
    }

    /// How many segments may be in flight now.
    pub fn window(&self) -> usize {
        self.window.size()
    }

    fn has_room(&mut self) -> bool {
        let needed = if self.is_full { (self.window.size() / 8).clamp(1, BURST) } else { 1 };
        self.is_full = self.in_flight + needed > self.window.size();
        !self.is_full
    }

    fn silence_deadline(&self) -> Option<Instant> {
        self.silent_since.map(|since| since + MIN_SILENCE.max(self.window.timeout() * 2))
    }

    fn requeue_overdue(&mut self, now: Instant) {
        let timeout = self.window.timeout();
        while let Some(&(token, sent_at)) = self.sent.front() {
            if let Some(wanted) = self.wanted.get_mut(&token).filter(|w| w.sent_at == Some(sent_at)) {
                if now < sent_at + timeout {
                    return;
                }
                wanted.sent_at = None;
                self.in_flight -= wanted.segments;
                self.waiting.push_front(token);
                self.window.shrink(now, sent_at, true);
            }
            self.sent.pop_front();
        }
    }

    fn remove(&mut self, token: u64) -> Option<WantedInterest> {
        let wanted = self.wanted.remove(&token)?;
        self.in_flight -= wanted.sent_at.map_or(0, |_| wanted.segments);
        self.wanted_segments -= wanted.segments;
        Some(wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wanting(count: u64) -> Pipeline {
        let mut pipeline = Pipeline::default();
        (0..count).for_each(|token| pipeline.want(token));
        pipeline
    }

    fn steps(pipeline: &mut Pipeline, now: Instant) -> Vec<Step> {
        std::iter::from_fn(|| pipeline.poll_step(now)).collect()
    }

    /// Answers everything that is sent, `rtt` later, and returns the time reached.
    fn round(pipeline: &mut Pipeline, now: Instant, rtt: Duration, marked: bool) -> Instant {
        let sent = steps(pipeline, now);
        for step in sent {
            let Step::Send(token) = step else { panic!("unexpected {step:?}") };
            pipeline.handle_data(now + rtt, token, marked);
        }
        now + rtt
    }

    #[test]
    fn window_opens_on_a_clear_path_and_marks_close_it_once_a_round() {
        let (mut pipeline, rtt) = (wanting(100_000), Duration::from_millis(20));
        let mut now = Instant::now();
        for _ in 0..8 {
            now = round(&mut pipeline, now, rtt, false);
        }
        let open = pipeline.window();
        assert!(open > 200, "window is {open}");
        round(&mut pipeline, now, rtt, true);
        assert_eq!(pipeline.window(), (open as f64 * 0.7) as usize);
    }

    /// The final window for a nearby producer whose answers start to be delayed by `queueing`.
    fn window_behind_a_queue(queueing: Duration) -> usize {
        let mut pipeline = wanting(100_000);
        let start = round(&mut pipeline, Instant::now(), Duration::from_millis(1), false);
        (0..10).fold(start, |now, _| round(&mut pipeline, now, queueing, false));
        pipeline.window()
    }

    #[test]
    fn window_grows_only_to_a_fair_size_behind_a_queue() {
        assert_eq!(window_behind_a_queue(Duration::from_millis(100)), 128);
    }

    #[test]
    fn window_stays_small_on_a_slow_path() {
        let window = window_behind_a_queue(Duration::from_millis(900));
        assert!(window < 40, "window is {window}");
    }

    #[test]
    fn large_data_takes_as_much_of_the_window_as_its_segments_would() {
        let (mut pipeline, start) = (Pipeline::default(), Instant::now());
        (0..10).for_each(|token| pipeline.want_weighted(token, 10));
        assert_eq!(steps(&mut pipeline, start), [Step::Send(0), Step::Send(1)]);
        pipeline.handle_data(start + Duration::from_millis(1), 0, false);
        assert_eq!(pipeline.window(), 26);
        assert_eq!(steps(&mut pipeline, start + Duration::from_millis(1)), [Step::Send(2), Step::Send(3)]);
    }

    #[test]
    fn full_window_sends_in_bursts() {
        let (mut pipeline, queueing) = (wanting(100_000), Duration::from_millis(100));
        let start = round(&mut pipeline, Instant::now(), Duration::from_millis(1), false);
        let now = (0..10).fold(start, |now, _| round(&mut pipeline, now, queueing, false));
        let in_flight = steps(&mut pipeline, now);
        let answer = |step: &Step| {
            let Step::Send(token) = step else { panic!("unexpected {step:?}") };
            pipeline.handle_data(now + queueing, *token, false);
            steps(&mut pipeline, now + queueing).len()
        };
        let sent: Vec<_> = in_flight.iter().map(answer).filter(|count| *count > 0).collect();
        assert_eq!(sent, [BURST; 128 / BURST]);
    }

    #[test]
    fn only_the_lost_interest_is_sent_again() {
        let (mut pipeline, start) = (wanting(3), Instant::now());
        assert_eq!(steps(&mut pipeline, start), [Step::Send(0), Step::Send(1), Step::Send(2)]);
        pipeline.handle_data(start + Duration::from_millis(10), 0, false);
        pipeline.handle_data(start + Duration::from_millis(10), 2, false);
        assert_eq!(steps(&mut pipeline, start + Duration::from_millis(20)), []);
        let deadline = pipeline.next_deadline().unwrap();
        assert_eq!(steps(&mut pipeline, deadline), [Step::Send(1)]);
    }

    #[test]
    fn silent_path_is_given_up_within_four_seconds() {
        let (mut pipeline, start) = (wanting(1), Instant::now());
        let mut now = start;
        while !steps(&mut pipeline, now).contains(&Step::Silent) {
            now = pipeline.next_deadline().unwrap();
        }
        assert!((MIN_SILENCE..=Duration::from_secs(4)).contains(&(now - start)));
        assert_eq!(pipeline.next_deadline(), None);
    }
}
