//! Lists the live objects that matter to one federation.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ListParams, ObjectMeta, PartialObjectMeta};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use crate::failure::Failure;
use crate::names::{FEDERATION, Names, owner};

/// The version of each object that the operator applies. A version changes when the object's settings do.
pub type Versions = BTreeMap<ObjectKey, String>;

/// Identifies an object within the federation's namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectKey {
    pub kind: String,
    pub name: String,
}

/// The federation's own objects, and the quotas and limit ranges of its namespace.
#[derive(Default)]
pub struct Objects {
    pub sets: Vec<StatefulSet>,
    pub pods: Vec<core::Pod>,
    pub claims: Vec<core::PersistentVolumeClaim>,
    pub services: Vec<core::Service>,
    pub ingresses: Vec<Ingress>,
    pub maps: Vec<PartialObjectMeta<core::ConfigMap>>,
    pub budgets: Vec<PartialObjectMeta<PodDisruptionBudget>>,
    pub quotas: Vec<core::ResourceQuota>,
    pub limit_ranges: Vec<core::LimitRange>,
}

impl Objects {
    pub async fn list(client: &Client, names: &Names) -> Result<Self, Failure> {
        let own = &ListParams::default().labels(&format!("{FEDERATION}={}", names.name));
        let all = &ListParams::default();
        let (sets, pods, claims, services, ingresses, maps, budgets, quotas, limit_ranges) = tokio::try_join!(
            list(client, names, own),
            list(client, names, own),
            list(client, names, own),
            list(client, names, own),
            list(client, names, own),
            list(client, names, own),
            list(client, names, own),
            list_if_allowed(client, names, all),
            list_if_allowed(client, names, all),
        )?;
        Ok(Self { sets, pods, claims, services, ingresses, maps, budgets, quotas, limit_ranges })
    }

    pub fn versions(&self) -> Versions {
        versions(&self.sets)
            .chain(versions(&self.services))
            .chain(versions(&self.ingresses))
            .chain(versions(&self.maps))
            .chain(versions(&self.budgets))
            .collect()
    }

    /// The resources for which every container must state a limit. That is so when a quota on the limit covers every
    /// pod, and no LimitRange gives a default.
    pub fn required_limits(&self) -> BTreeSet<String> {
        let quotas = self.quotas.iter().filter_map(|quota| quota.spec.as_ref());
        let counted =
            quotas.filter(|quota| covers_every_pod(quota)).flat_map(|quota| quota.hard.iter().flatten());
        let ranges =
            self.limit_ranges.iter().flat_map(|range| range.spec.iter().flat_map(|spec| &spec.limits));
        let defaults: BTreeSet<_> =
            ranges.flat_map(|range| range.default.iter().flatten()).map(|(name, _)| &**name).collect();
        let limited = counted.filter_map(|(name, _)| name.strip_prefix("limits."));
        limited.filter(|name| !defaults.contains(name)).map(Into::into).collect()
    }
}

/// Whether a quota applies to all of a federation's pods, judging by its scopes.
fn covers_every_pod(quota: &core::ResourceQuotaSpec) -> bool {
    let selected =
        quota.scope_selector.iter().flat_map(|selector| selector.match_expressions.iter().flatten());
    let mut scopes = quota.scopes.iter().flatten().chain(selected.map(|requirement| &requirement.scope_name));
    scopes.all(|scope| ["NotTerminating", "NotBestEffort"].contains(&scope.as_str()))
}

/// An object's version. It uses the generation if there is one, because a change of status leaves that as it is.
pub fn version(metadata: &ObjectMeta) -> String {
    let counter = metadata.generation.map(|number| number.to_string()).or(metadata.resource_version.clone());
    format!("{}/{}", metadata.uid.as_deref().unwrap_or_default(), counter.unwrap_or_default())
}

fn versions<K: Resource<DynamicType = ()>>(objects: &[K]) -> impl Iterator<Item = (ObjectKey, String)> {
    // Someone may have copied the federation's labels to an object of their own.
    let owned = objects.iter().filter(|object| owner(object.meta()).is_some());
    owned.map(|object| {
        (ObjectKey { kind: K::kind(&()).into(), name: object.name_any() }, version(object.meta()))
    })
}

async fn list<K>(client: &Client, names: &Names, which: &ListParams) -> Result<Vec<K>, Failure>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug,
{
    let list = Api::<K>::namespaced(client.clone(), &names.namespace).list(which).await;
    Ok(list.map_err(Failure::api(format!("list {}", K::plural(&()))))?.items)
}

/// Like `list`, but returns nothing if the operator may not list this kind. The first release's role lacks some
/// kinds, and an operator that still has that role works without them.
pub async fn list_if_allowed<K>(client: &Client, names: &Names, which: &ListParams) -> Result<Vec<K>, Failure>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + DeserializeOwned + Debug,
{
    match list(client, names, which).await {
        Err(failure) if failure.is_forbidden() => {
            tracing::warn!("{failure}; upgrade the chart to give the operator that right");
            Ok(Vec::new())
        }
        result => result,
    }
}
