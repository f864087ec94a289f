//! Connecting a [`Pipeline`] to a face and the clock.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::segments::WHOLE;
use super::{FetchError, Pipeline, SEGMENT_LEN, Step};
use crate::face::{Answer, AnswerSender, ExpressError};
use crate::packet::{MAX_WIDE_CONTENT_LEN, NackReason};
use crate::{Data, Face, Interest, Name};

/// A token holds a job's number in its high bits, and the index of one of the job's packets in this many low
/// bits.
pub(super) const INDEX_BITS: u32 = 20;
/// The lowest rate, in segments a second, at which an object is requested as one large packet. On a slower
/// path that packet could take longer than the timeout.
const MIN_RATE_FOR_WHOLE: f64 = 128.0;

#[derive(Debug)]
pub(super) struct Job {
    pub template: Interest,
    pub range: Range<u64>,
    /// Whether the segments make up a whole object, which may then be requested as one packet.
    pub is_object: bool,
    pub done: oneshot::Sender<Result<Vec<Data>, FetchError>>,
}

struct RunningJob {
    job: Job,
    is_whole: bool,
    packets: Vec<Option<Data>>,
    missing: usize,
}

impl RunningJob {
    fn name(&self, index: u64) -> Name {
        let Job { template, range, .. } = &self.job;
        if self.is_whole { template.name.keyword(WHOLE) } else { template.name.segment(range.start + index) }
    }
}

pub(super) struct Driver {
    face: Face,
    next_hop: Option<u64>,
    /// Whether whole objects may be requested. It becomes false if the producer is found to be behind a
    /// forwarder.
    is_wide: bool,
    answers: AnswerSender,
    pipeline: Pipeline,
    /// A job waits here until the pipeline needs it, because by then the path's rate is known.
    queued: VecDeque<Job>,
    open: HashMap<u64, RunningJob>,
    next_job: u64,
}

impl Driver {
    pub async fn run(face: Face, next_hop: Option<u64>, mut incoming: mpsc::Receiver<Job>) {
        let ((answers, mut answered), is_wide) = (mpsc::unbounded_channel(), face.is_wide());
        let mut driver = Self {
            face,
            next_hop,
            is_wide,
            answers,
            pipeline: Pipeline::new(is_wide),
            queued: VecDeque::new(),
            open: HashMap::new(),
            next_job: 0,
        };
        let (mut batch, mut timer) = (Vec::new(), std::pin::pin!(tokio::time::sleep(Duration::ZERO)));
        loop {
            let deadline = driver.pipeline.next_deadline().map(tokio::time::Instant::from_std);
            // Waking early is harmless, so the timer is reset only if it has fired or would fire too late.
            if let Some(deadline) = deadline.filter(|at| timer.is_elapsed() || *at < timer.deadline()) {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                biased;
                _ = answered.recv_many(&mut batch, 4096) => {}
                job = incoming.recv() => match job {
                    Some(job) => driver.queued.push_back(job),
                    None => return driver.fail_all(ExpressError::Closed),
                },
                () = &mut timer, if deadline.is_some() => {}
            }
            driver.queued.extend(std::iter::from_fn(|| incoming.try_recv().ok()));
            let now = Instant::now();
            batch.drain(..).for_each(|(token, answer)| driver.handle(now, token, answer));
            while let Some(step) = driver.poll_step(now) {
                match step {
                    Step::Send(token) => driver.send(token),
                    Step::GiveUp(token) => driver.fail(token >> INDEX_BITS, ExpressError::Timeout),
                    Step::Silent => driver.fail_all(ExpressError::Timeout),
                }
            }
        }
    }

    fn poll_step(&mut self, now: Instant) -> Option<Step> {
        while !self.pipeline.has_enough_queued()
            && let Some(job) = self.queued.pop_front()
        {
            self.start(job);
        }
        self.pipeline.poll_step(now)
    }

    fn start(&mut self, job: Job) {
        let segments = (job.range.end - job.range.start) as usize;
        let fits = job.is_object && (2..=MAX_WIDE_CONTENT_LEN / SEGMENT_LEN).contains(&segments);
        let is_whole = fits && self.is_wide && self.pipeline.rate() >= MIN_RATE_FOR_WHOLE;
        let (missing, weight) = if is_whole { (1, segments) } else { (segments, 1) };
        self.next_job += 1;
        for index in 0..missing as u64 {
            self.pipeline.want_weighted(self.next_job << INDEX_BITS | index, weight);
        }
        self.open.insert(self.next_job, RunningJob { job, is_whole, packets: vec![None; missing], missing });
    }

    fn send(&mut self, token: u64) {
        let (id, index) = split(token);
        let Some(open) = self.open.get(&id) else { return };
        if open.job.done.is_closed() {
            return self.fail(id, ExpressError::Closed);
        }
        let mut interest = open.job.template.clone();
        interest.name = open.name(index);
        self.face.submit(interest, self.next_hop, token, &self.answers);
    }

    fn handle(&mut self, now: Instant, token: u64, answer: Result<Answer, ExpressError>) {
        let (id, index) = split(token);
        match answer {
            Ok(Answer { data, congestion_marked }) => {
                self.pipeline.handle_data(now, token, congestion_marked);
                let Some(open) = self.open.get_mut(&id) else { return };
                open.missing -= usize::from(open.packets[index as usize].replace(data).is_none());
                if open.missing == 0
                    && let Some(RunningJob { job, packets, .. }) = self.open.remove(&id)
                {
                    let _ = job.done.send(Ok(packets.into_iter().flatten().collect()));
                }
            }
            Err(ExpressError::Nack(NackReason::Congestion | NackReason::Duplicate)) => {
                self.pipeline.handle_congestion(now, token);
            }
            Err(ExpressError::Nack(NackReason::NoRoute))
                if self.open.get(&id).is_some_and(|open| open.is_whole) =>
            {
                self.is_wide = false;
                self.close(id).into_iter().for_each(|job| self.queued.push_front(job));
            }
            Err(cause) => self.fail(id, cause),
        }
    }

    /// Cancels a job's outstanding Interests, and returns the job.
    fn close(&mut self, id: u64) -> Option<Job> {
        let open = self.open.remove(&id)?;
        for (index, _) in (0..).zip(&open.packets).filter(|(_, packet)| packet.is_none()) {
            let token = id << INDEX_BITS | index;
            self.pipeline.forget(token);
            self.face.cancel(&open.name(index), token, &self.answers);
        }
        Some(open.job)
    }

    fn fail(&mut self, id: u64, cause: ExpressError) {
        self.close(id).into_iter().for_each(|job| drop(job.done.send(Err(cause.into()))));
    }

    fn fail_all(&mut self, cause: ExpressError) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.fail(id, cause);
        }
        self.queued.drain(..).for_each(|job| drop(job.done.send(Err(cause.into()))));
    }
}

fn split(token: u64) -> (u64, u64) {
    (token >> INDEX_BITS, token & ((1 << INDEX_BITS) - 1))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use crate::face::Stream;
    use crate::fetch::{Fetcher, serve};
    use crate::{Face, Interest};

    const LEN: usize = 100_000;

    /// Fetches an object ten times, and returns how many packets the last fetch took.
    async fn packets(consumer_is_wide: bool, producer_is_wide: bool) -> usize {
        let face = |socket, is_wide| {
            Face::new(if is_wide { Stream::unix(socket).widen() } else { Stream::unix(socket) })
        };
        let (near, far) = tokio::net::UnixStream::pair().unwrap();
        let (fetcher, (_face, mut requests)) =
            (Fetcher::new(face(near, consumer_is_wide).0, None), face(far, producer_is_wide));
        let (object, mut served) = ((0..LEN).map(|at| (at / 7) as u8).collect::<Bytes>(), 0);
        for _ in 0..10 {
            let mut fetch = std::pin::pin!(fetcher.object(Interest::new("/a".parse().unwrap()), LEN));
            served = 0;
            let fetched = loop {
                tokio::select! {
                    fetched = &mut fetch => break fetched,
                    Some(request) = requests.recv() => served += serve(request, Some(&object)).min(1),
                }
            };
            assert_eq!(fetched.as_ref(), Ok(&object));
        }
        served
    }

    #[tokio::test]
    async fn object_comes_in_one_packet_only_if_both_ends_are_wide() {
        assert_eq!(
            [packets(true, true).await, packets(true, false).await, packets(false, true).await],
            [1, 13, 13]
        );
    }

    #[tokio::test]
    async fn wide_stream_is_closed_by_an_interest_over_the_usual_limit() {
        let (near, far) = tokio::net::UnixStream::pair().unwrap();
        let (sender, mut receiver) = (Stream::unix(near).widen(), Stream::unix(far).widen());
        assert!(
            sender.outbox.send((&Interest::new("/a".parse().unwrap()).with_parameters(&[0; 9000])).into())
        );
        assert_eq!(receiver.inbox.next().await, None);
    }
}
