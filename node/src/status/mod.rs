//! What the node reports about itself and about the federation's data.
//!
//! `node` makes the body of `/status`, which the operator reads. `health` makes the answer to `hydra status`.

mod health;
mod node;

use std::sync::Arc;

use hydra_protocol::health::{HealthReport, JobInfo};
use hydra_protocol::{Refusal, Status};
pub(crate) use node::NodeStatus;

use crate::link::Link;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::integrity::Integrity;
use crate::services::readiness::Readiness;
use crate::services::space::Space;
use crate::services::uplinks::Uplinks;
use crate::store::Store;
use crate::workers::WorkerList;

pub(crate) struct Reporter {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    link: Arc<Link>,
    readiness: Arc<Readiness>,
    integrity: Arc<Integrity>,
    space: Arc<Space>,
    uplinks: Arc<Uplinks>,
    workers: WorkerList,
}

impl Reporter {
    pub fn new(services: &Services, workers: WorkerList) -> Self {
        Self {
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            store: services.disk.store().clone(),
            link: services.link.clone(),
            readiness: services.readiness.clone(),
            integrity: services.integrity.clone(),
            space: services.space.clone(),
            uplinks: services.uplinks.clone(),
            workers,
        }
    }

    /// Refuses unless the node may answer questions about files, and its forwarder leads to it.
    pub fn check_ready(&self) -> Result<(), Refusal> {
        match self.link.is_ready() {
            true => self.readiness.check(),
            false => Err(Status::StandBy.because("not registered with the forwarder")),
        }
    }

    pub fn status(&self) -> NodeStatus {
        let local = node::LocalState {
            is_ready: self.check_ready().is_ok(),
            uplink_problems: self.uplinks.problems(),
            space_problem: self.space.problem(),
        };
        NodeStatus::new(&self.credentials.trust(), &self.decisions, local)
    }

    /// What each background worker is doing.
    pub fn workers(&self) -> Vec<JobInfo> {
        self.workers.report()
    }

    pub fn health(&self) -> HealthReport {
        let local = health::LocalState {
            workers: self.workers(),
            damaged_copies: self.integrity.unmended(),
            disk_failure: self.store.failure(),
        };
        health::report(self.credentials.trust().policy(), &self.decisions, local)
    }
}
