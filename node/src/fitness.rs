//! Whether the node may answer questions about files. Every door asks here, so all give the same answer.

use std::time::{Duration, Instant};

use hydra_protocol::{Refusal, Status};

use crate::decide::Core;
use crate::decide::doubt::Doubt;
use crate::node::Node;

/// Why a node's view would mislead.
pub(crate) struct ViewProblem {
    pub doubt: Doubt,
    /// Whether the node is putting it right by itself.
    pub is_passing: bool,
    /// A whole sentence, for an admin or a user.
    pub text: String,
}

impl From<ViewProblem> for Refusal {
    /// STAND_BY has a client wait for as long as it takes, so it is given only while waiting will help.
    fn from(problem: ViewProblem) -> Self {
        if problem.is_passing { Status::StandBy } else { Status::NodeDisconnect }.because(problem.text)
    }
}

impl Node {
    /// Why the view would mislead, if it would. The caller has locked `core`.
    pub fn view_problem(&self, core: &Core) -> Option<ViewProblem> {
        let doubt = core.doubt().or_else(|| (!self.is_warm()).then_some(Doubt::CatchingUp))?;
        let text = format!("{} {doubt}", self.me().node);
        Some(ViewProblem { is_passing: core.is_passing(Instant::now(), &doubt), doubt, text })
    }

    /// Refuses while the node's view would mislead, or the federation no longer vouches for the node.
    pub fn check_fit_to_answer(&self) -> Result<(), Refusal> {
        if !self.credentials.are_good() {
            return Err(Status::NodeDisconnect.because("this node's certificate has expired or is revoked"));
        }
        self.view_problem(&self.core()).map_or(Ok(()), |problem| Err(problem.into()))
    }

    /// Like [`Self::check_fit_to_answer`], but gives a problem that is passing up to `limit` to pass.
    pub async fn wait_until_fit(&self, limit: Duration) -> Result<(), Refusal> {
        self.wait_until(limit, |core| self.view_problem(core).is_none_or(|problem| !problem.is_passing))
            .await;
        self.check_fit_to_answer()
    }

    /// Refuses unless the node is fit to answer and its forwarder leads to it.
    pub fn check_ready(&self) -> Result<(), Refusal> {
        match self.link.is_ready() {
            true => self.check_fit_to_answer(),
            false => Err(Status::StandBy.because("not registered with the forwarder")),
        }
    }
}
