//! Becoming ready after a start, and logging each time that the node starts or stops answering.

use std::sync::Arc;
use std::time::Duration;

use super::worker::{Worker, WorkerStatus};
use crate::link::Link;
use crate::services::Services;
use crate::services::decisions::Decisions;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct StartUp {
    decisions: Arc<Decisions>,
    link: Arc<Link>,
    expects_peers: bool,
    logged: Logged,
}

/// What the log last said.
#[derive(PartialEq)]
enum Logged {
    Nothing,
    Ready,
    Problem(String),
}

impl StartUp {
    pub fn new(services: &Services) -> Self {
        let config = &services.settings.config;
        let expects_peers = !config.peers.is_empty() || !config.uplinks.is_empty() || config.discovers();
        Self {
            decisions: services.decisions.clone(),
            link: services.link.clone(),
            expects_peers,
            logged: Logged::Nothing,
        }
    }

    /// Returns once the node has registered, met its peers and read what it can of their logs.
    async fn meet_peers(&self) {
        let _never_closed = self.link.wiring().wait_for(|wiring| !wiring.own.is_empty()).await.map(drop);
        self.decisions.update(|core, now| core.handle_registered(now, self.expects_peers));
        while !self.decisions.wait_for(PERIOD, || self.decisions.has_started()).await {}
    }
}

impl Worker for StartUp {
    const NAME: &'static str = "readiness";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let decisions = self.decisions.clone();
        move || match decisions.summary().view_problem {
            None => WorkerStatus::idle("answering questions about files"),
            Some(_) => WorkerStatus::busy("not answering questions about files"),
        }
    }

    async fn work(&mut self) {
        if !self.decisions.has_started() {
            self.meet_peers().await;
        }
        let state = match &self.decisions.summary().view_problem {
            None => Logged::Ready,
            Some(problem) if problem.is_passing => return,
            Some(problem) => Logged::Problem(problem.text.clone()),
        };
        match &state {
            _ if state == self.logged => {}
            Logged::Problem(problem) => tracing::error!(problem, "not answering questions about files"),
            _ => tracing::info!("ready"),
        }
        self.logged = state;
    }

    async fn wait_for_work(&mut self) {
        if self.logged == Logged::Ready {
            return tokio::time::sleep(PERIOD).await;
        }
        self.decisions.wait_for(PERIOD, || self.decisions.summary().view_problem.is_none()).await;
    }
}
