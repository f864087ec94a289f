//! Fetching segmented objects with congestion control and retransmission.

mod pipeline;
mod segments;
mod window;

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

pub use pipeline::{Pipeline, Step};
pub use segments::{SEGMENT_LEN, latest, segment, segment_count, serve_latest};

use crate::face::{Answer, AnswerSender, ExpressError};
use crate::packet::NackReason;
use crate::{Data, Face, Interest};

/// A token is a job's number above the index of one of its segments.
const INDEX_BITS: u32 = 20;
/// Longer than any retransmission timeout, and short enough that a forwarder soon forgets where
/// it sent an Interest that nobody answered.
const LIFETIME: Duration = Duration::from_millis(2500);

/// Why an object did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    /// A segment was not answered, even after retransmissions.
    #[error(transparent)]
    Unanswered(#[from] ExpressError),
    /// The segments do not add up to the size that was expected or is allowed.
    #[error("the object has the wrong size")]
    WrongSize,
}

/// Fetches any number of objects over one path, under one congestion window. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Fetcher {
    face: Face,
    next_hop: Option<u64>,
    jobs: mpsc::Sender<Job>,
}

#[derive(Debug)]
struct Job {
    template: Interest,
    first: u64,
    segments: Vec<Option<Data>>,
    missing: usize,
    done: oneshot::Sender<Result<Vec<Data>, FetchError>>,
}

impl Fetcher {
    /// A fetcher over `face`, through one face of the forwarder if `next_hop` names one.
    pub fn new(face: Face, next_hop: Option<u64>) -> Self {
        let (jobs, incoming) = mpsc::channel(1024);
        let (answers, answered) = mpsc::unbounded_channel();
        let (pipeline, open) = (Pipeline::default(), HashMap::new());
        let driver = Driver { face: face.clone(), next_hop, answers, pipeline, open, next_job: 0 };
        tokio::spawn(driver.run(incoming, answered));
        Self { face, next_hop, jobs }
    }

    /// Whether this fetcher runs over that path.
    pub fn uses(&self, face: &Face, next_hop: Option<u64>) -> bool {
        self.face == *face && self.next_hop == next_hop
    }

    /// Fetches an object of `len` bytes. `template` has its name, less the segment number, and any hint.
    pub async fn object(&self, template: Interest, len: usize) -> Result<Bytes, FetchError> {
        let object = concatenate(&self.segments(template, 0..segment_count(len)).await?);
        if object.len() == len { Ok(object) } else { Err(FetchError::WrongSize) }
    }

    /// Fetches a range of segments, and returns them in order.
    pub async fn segments(&self, template: Interest, range: Range<u64>) -> Result<Vec<Data>, FetchError> {
        let count = range.end.saturating_sub(range.start);
        if !(1..1 << INDEX_BITS).contains(&count) {
            return Err(FetchError::WrongSize);
        }
        let (done, result) = oneshot::channel();
        let (template, missing) = (template.lasting(LIFETIME), count as usize);
        let job = Job { template, first: range.start, segments: vec![None; missing], missing, done };
        self.jobs.send(job).await.map_err(|_| ExpressError::Closed)?;
        result.await.map_err(|_| ExpressError::Closed)?
    }
}

fn concatenate(segments: &[Data]) -> Bytes {
    let mut object = Vec::with_capacity(segments.iter().map(|data| data.content().len()).sum());
    segments.iter().for_each(|data| object.extend_from_slice(data.content()));
    object.into()
}

/// Connects a [`Pipeline`] to a face and the clock.
struct Driver {
    face: Face,
    next_hop: Option<u64>,
    answers: AnswerSender,
    pipeline: Pipeline,
    open: HashMap<u64, Job>,
    next_job: u64,
}

type Answered = (u64, Result<Answer, ExpressError>);

impl Driver {
    async fn run(
        mut self,
        mut incoming: mpsc::Receiver<Job>,
        mut answered: mpsc::UnboundedReceiver<Answered>,
    ) {
        let mut batch = Vec::new();
        let timer = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(timer);
        loop {
            let deadline = self.pipeline.next_deadline().map(tokio::time::Instant::from_std);
            // Waking early is harmless, so the timer is only ever moved once it has fired or is too late.
            if let Some(deadline) = deadline.filter(|at| timer.is_elapsed() || *at < timer.deadline()) {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                biased;
                _ = answered.recv_many(&mut batch, 4096) => {}
                job = incoming.recv() => match job {
                    Some(job) => self.start(job),
                    None => return self.fail_all(ExpressError::Closed),
                },
                () = &mut timer, if deadline.is_some() => {}
            }
            while let Ok(job) = incoming.try_recv() {
                self.start(job);
            }
            let now = Instant::now();
            batch.drain(..).for_each(|(token, answer)| self.handle(now, token, answer));
            while let Some(step) = self.pipeline.poll_step(now) {
                match step {
                    Step::Send(token) => self.send(token),
                    Step::GiveUp(token) => self.fail(token >> INDEX_BITS, ExpressError::Timeout),
                    Step::Silent => self.fail_all(ExpressError::Timeout),
                }
            }
        }
    }

    fn start(&mut self, job: Job) {
        self.next_job += 1;
        (0..job.missing as u64).for_each(|index| self.pipeline.want(self.next_job << INDEX_BITS | index));
        self.open.insert(self.next_job, job);
    }

    fn send(&mut self, token: u64) {
        let (id, index) = split(token);
        let Some(job) = self.open.get(&id) else { return };
        if job.done.is_closed() {
            return self.fail(id, ExpressError::Closed);
        }
        let mut interest = job.template.clone();
        interest.name = job.template.name.segment(job.first + index as u64);
        self.face.submit(interest, self.next_hop, token, &self.answers);
    }

    fn handle(&mut self, now: Instant, token: u64, answer: Result<Answer, ExpressError>) {
        let (id, index) = split(token);
        match answer {
            Ok(Answer { data, congestion_marked }) => {
                self.pipeline.handle_data(now, token, congestion_marked);
                let Some(job) = self.open.get_mut(&id) else { return };
                job.missing -= usize::from(job.segments[index].replace(data).is_none());
                if job.missing == 0
                    && let Some(job) = self.open.remove(&id)
                {
                    let _ = job.done.send(Ok(job.segments.into_iter().flatten().collect()));
                }
            }
            Err(ExpressError::Nack(NackReason::Congestion | NackReason::Duplicate)) => {
                self.pipeline.handle_congestion(now, token);
            }
            Err(cause) => self.fail(id, cause),
        }
    }

    fn fail(&mut self, id: u64, cause: ExpressError) {
        let Some(job) = self.open.remove(&id) else { return };
        for (index, _) in (0..).zip(&job.segments).filter(|(_, segment)| segment.is_none()) {
            let token = id << INDEX_BITS | index;
            self.pipeline.forget(token);
            self.face.cancel(&job.template.name.segment(job.first + index), token, &self.answers);
        }
        let _ = job.done.send(Err(cause.into()));
    }

    fn fail_all(&mut self, cause: ExpressError) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.fail(id, cause);
        }
    }
}

fn split(token: u64) -> (u64, usize) {
    (token >> INDEX_BITS, (token & ((1 << INDEX_BITS) - 1)) as usize)
}
