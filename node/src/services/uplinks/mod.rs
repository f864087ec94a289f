//! The state of the node's uplinks: the key that signs its registrations, and which uplinks accepted them.

mod identity;

use std::collections::BTreeMap;
use std::sync::Arc;

use hydra_ndn::{Data, FaceUri, Interest, Name};
pub(crate) use identity::UplinkIdentity;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Uplinks(Mutex<State>);

#[derive(Default)]
struct State {
    identity: Option<Arc<UplinkIdentity>>,
    identity_problem: Option<String>,
    /// How the last attempt at each uplink ended.
    outcomes: BTreeMap<FaceUri, Result<(), String>>,
}

impl Uplinks {
    /// The last identity that could be read. Without one, the node signs with its own key.
    pub fn identity(&self) -> Option<Arc<UplinkIdentity>> {
        self.0.lock().identity.clone()
    }

    /// The prefixes under which routers ask for the identity's certificates.
    pub fn key_names(&self) -> Vec<Name> {
        self.identity().map(|identity| identity.key_names()).unwrap_or_default()
    }

    /// The certificate that `interest` asks for, if it is one of the identity's.
    pub fn certificate_for(&self, interest: &Interest) -> Option<Data> {
        let identity = self.identity()?;
        let mut by_key = identity.certificates.iter().zip(identity.key_names());
        // An Interest with a shorter name may be for a file.
        let found = by_key.find(|(data, key)| interest.name.starts_with(key) && interest.matches(data));
        found.map(|(data, _)| data.clone())
    }

    pub fn is_registered(&self, uplink: &FaceUri) -> bool {
        self.0.lock().outcomes.get(uplink).is_some_and(Result::is_ok)
    }

    pub fn problems(&self) -> Vec<String> {
        let state = self.0.lock();
        let refusals = state.outcomes.values().filter_map(|outcome| outcome.clone().err());
        state.identity_problem.clone().into_iter().chain(refusals).collect()
    }

    /// Takes the result of reading the identity's folder, and logs it if it has changed.
    pub fn set_identity(&self, read: anyhow::Result<UplinkIdentity>) {
        let mut state = self.0.lock();
        match read {
            Ok(identity) => {
                if state.identity.as_ref().is_none_or(|old| old.certificates != identity.certificates) {
                    let certificate = identity.signer.certificate().name();
                    tracing::info!(%certificate, "read the identity for uplinks");
                }
                (state.identity, state.identity_problem) = (Some(Arc::new(identity)), None);
            }
            Err(cause) => {
                let problem = format!("the identity for all uplinks cannot be read: {cause:#}");
                if state.identity_problem.replace(problem.clone()).as_ref() != Some(&problem) {
                    tracing::error!("{problem}");
                }
            }
        }
    }

    /// Takes the result of registering at an uplink, and logs it if it has changed.
    pub fn set_outcome(&self, uplink: &FaceUri, outcome: Result<(), String>) {
        let outcome = outcome.map_err(|cause| format!("the uplink {uplink} took no route: {cause}"));
        if self.0.lock().outcomes.insert(uplink.clone(), outcome.clone()).as_ref() != Some(&outcome) {
            match outcome {
                Ok(()) => tracing::info!(%uplink, "the uplink took the node's routes"),
                Err(problem) => tracing::warn!("{problem}"),
            }
        }
    }
}
