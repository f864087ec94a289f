//! Work that outlasts an Interest.

use std::future::{pending, ready};

use bytes::Bytes;
use hydra_protocol::{Refusal, Status};
use tokio::time::sleep;

use super::fixture::status;
use crate::services::jobs::{Jobs, MAX_WAIT};

fn answer(text: &'static str) -> Result<Bytes, Refusal> {
    Ok(text.into())
}

#[tokio::test(start_paused = true)]
async fn slow_job_says_fetching_and_asking_again_joins_it() {
    let jobs = Jobs::default();
    let slow = || async {
        sleep(MAX_WAIT * 3 / 2).await;
        answer("first")
    };
    assert_eq!(status(jobs.start(1, slow).unwrap().status().await), Status::Fetching);
    assert_eq!(jobs.start(2, || ready(answer("other"))).unwrap().status().await, answer("other"));
    assert_eq!(jobs.start(1, || ready(answer("second"))).unwrap().status().await, answer("first"));
}

#[tokio::test(start_paused = true)]
async fn failure_that_was_collected_does_not_stop_another_try() {
    let jobs = Jobs::default();
    let failed = jobs.start(1, || ready(Err(Status::NotFound.because("not yet")))).unwrap();
    assert_eq!(status(failed.finish().await), Status::NotFound);
    assert_eq!(jobs.start(1, || ready(answer("again"))).unwrap().finish().await, answer("again"));
}

#[tokio::test(start_paused = true)]
async fn job_that_panics_is_answered_with_an_error() {
    let job = Jobs::default().start(1, || async { panic!("the job fails on purpose") }).unwrap();
    assert_eq!(status(job.status().await), Status::UnknownError);
}

#[tokio::test(start_paused = true)]
async fn full_table_refuses_new_jobs_and_still_lets_askers_join() {
    let jobs = Jobs::default();
    let refusal = (0..100_000).find_map(|key| jobs.start(key, pending).err());
    assert_eq!(refusal.unwrap().status, Status::TrafficOverload);
    assert_eq!(status(jobs.start(0, pending)), Status::Ok);
}
