//! Writes objects and carries out a plan. It sends nothing when nothing differs.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::{Value, json};

use crate::build::{self, fingerprint};
use crate::failure::Failure;
use crate::names::{self, DRAINED, FEDERATION, FOLLOWED, HELD, MANAGER, NOC, Names, STILL_HELD};
use crate::plan::{Action, Correction, Note, Plan};
use crate::quantity;
use crate::resolve::{ObjectKey, Versions, version};
use crate::resource::DeletionPolicy;
use crate::situation::Situation;
use crate::validate::Federation;

/// What was last applied to each object.
pub type Applied = BTreeMap<ObjectKey, LastApplied>;

pub struct LastApplied {
    /// A digest of the JSON that the operator sent.
    digest: String,
    /// The object's version afterwards. Any other version means that someone else has changed it.
    version: String,
}

/// Makes the writes of one pass over one federation.
pub struct Writer<'a> {
    pub client: &'a Client,
    /// The manifest, and the live objects as they were when the plan was made.
    pub situation: Situation<'a>,
}

impl Writer<'_> {
    /// Applies each object that has changed since it was last applied, either in the manifest or in the cluster.
    pub async fn apply(
        &self,
        objects: &[Value],
        live: &Versions,
        applied: &mut Applied,
    ) -> Result<(), Failure> {
        applied.retain(|key, _| live.contains_key(key));
        for object in objects {
            let key = key(object);
            let ObjectKey { kind, name } = key.clone();
            let digest = fingerprint(&object.to_string());
            if applied
                .get(&key)
                .is_some_and(|last| last.digest == digest && live.get(&key) == Some(&last.version))
            {
                continue;
            }
            let api = match kind.as_str() {
                "ConfigMap" => self.api::<ConfigMap>(),
                "Service" => self.api::<Service>(),
                "Ingress" => self.api::<Ingress>(),
                "PodDisruptionBudget" => self.api::<PodDisruptionBudget>(),
                "StatefulSet" => self.api::<StatefulSet>(),
                other => unreachable!("the build step makes no {other}"),
            };
            let failed = || Failure::api(format!("apply {kind} {name}"));
            // Check first that no unrelated object has this name, because a forced apply would take it over.
            if !live.contains_key(&key)
                && let Some(other) = api.get_opt(&name).await.map_err(failed())?
                && other.labels().get(FEDERATION) != Some(&self.names().name)
            {
                return Err(Failure::NameTaken(format!("{kind} {name}")));
            }
            let options = PatchParams::apply(MANAGER).force().validation_strict();
            let result = api.patch(&name, &options, &Patch::Apply(object)).await.map_err(failed())?;
            applied.insert(key, LastApplied { digest, version: version(&result.metadata) });
        }
        Ok(())
    }

    /// Shrinks and then deletes the StatefulSets of removed pools. Also deletes the Services and the Ingress that the
    /// manifest no longer asks for.
    pub async fn prune(&self, objects: &[Value], live: &Versions, plan: &Plan) -> Result<(), Failure> {
        for (pool, set) in &self.situation.site.sets {
            if pool == NOC || self.situation.federation.pool(pool).is_some() {
                continue;
            }
            let name = self.names().child(pool);
            match plan.sizes[pool] {
                0 => self.delete::<StatefulSet>(&name, DeleteParams::background()).await?,
                size if size == set.replicas => {}
                size => self.merge::<StatefulSet>(&name, json!({"spec": {"replicas": size}})).await?,
            }
        }
        let wanted: BTreeSet<_> = objects.iter().map(key).collect();
        for ObjectKey { kind, name } in live.keys().filter(|key| !wanted.contains(key)) {
            match kind.as_str() {
                "Service" => self.delete::<Service>(name, DeleteParams::default()).await?,
                "Ingress" => self.delete::<Ingress>(name, DeleteParams::default()).await?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Annotates each pod whose followed files have changed. Any change to a pod makes the kubelet refresh its
    /// mounted ConfigMap at once, which otherwise takes a minute or two.
    pub async fn notify(&self, files: &BTreeMap<String, String>, now: Timestamp) -> Result<(), Failure> {
        let Situation { site, cluster, .. } = self.situation;
        for (name, pod) in site.pods.iter().filter(|(_, pod)| pod.ip.is_some() && !pod.terminating) {
            let mut annotations = json!({});
            let digest = files.get(&format!("{name}.yaml")).map(|file| fingerprint(file));
            if digest.is_some() && digest != pod.followed {
                annotations[FOLLOWED] = json!(digest);
            }
            match (self.situation.is_held(name), cluster.pods[name].is_marked_held) {
                (true, false) => annotations[HELD] = json!(STILL_HELD),
                (false, true) => annotations[HELD] = json!(now.to_string()),
                _ => {}
            }
            if annotations != json!({}) {
                self.merge::<Pod>(name, json!({"metadata": {"annotations": annotations}})).await?;
            }
        }
        Ok(())
    }

    /// Carries out one action, and returns the event to record, if any.
    pub async fn act(&self, action: &Action) -> Result<Option<Note>, Failure> {
        let Situation { federation, site, .. } = self.situation;
        let note = match action {
            Action::CreateClaim(pod, pool) => {
                let storage = federation.storage(pool).expect("only wanted pods get claims");
                let claim = serde_json::from_value(build::claim(federation, pool, pod, storage));
                let claim = claim.expect("a claim is an object");
                match self.api::<PersistentVolumeClaim>().create(&Default::default(), &claim).await {
                    // The StatefulSet controller made the claim first.
                    Err(kube::Error::Api(status)) if status.is_already_exists() => {}
                    other => drop(other.map_err(Failure::api(format!("make the claim of {pod}")))?),
                }
                None
            }
            Action::GrowClaim(pod, bytes) => {
                let size = federation
                    .storage(&site.claims[pod].pool)
                    .map(|storage| quantity::canonical(&storage.size));
                self.merge_claim(pod, json!({"spec": {"resources": {"requests": {"storage": size}}}}))
                    .await?;
                Some(Note::new("VolumeGrowing", format!("asked for {bytes} bytes for {pod}")))
            }
            Action::MarkDrained(pod, drained) => {
                let mark = drained.then_some("true");
                self.merge_claim(pod, json!({"metadata": {"annotations": {DRAINED: mark}}})).await?;
                drained.then(|| Note::new("NodeDrained", format!("no file needs {pod} any more")))
            }
            Action::SetClaimOwner(pod) => {
                let owners = retention_owners(federation);
                self.merge_claim(pod, json!({"metadata": {"ownerReferences": owners}})).await?;
                None
            }
            Action::DeleteClaim(pod) => {
                self.delete::<PersistentVolumeClaim>(&Names::claim(pod), only_uid(&site.claims[pod].uid))
                    .await?;
                Some(Note::new("VolumeDeleted", format!("deleted the drained volume of {pod}")))
            }
            Action::Restart(pod) => {
                self.delete::<Pod>(pod, only_uid(&site.pods[pod].uid)).await?;
                Some(Note::new("PodRestarted", format!("restarted {pod} with the current settings")))
            }
            Action::Replace(pod) => {
                self.delete::<PersistentVolumeClaim>(&Names::claim(pod), only_uid(&site.claims[pod].uid))
                    .await?;
                self.force_delete_pod(pod).await?;
                Some(Note::new(
                    "NodeReplaced",
                    format!("replaced {pod} and its volume; its files are elsewhere"),
                ))
            }
        };
        Ok(note)
    }

    /// Carries out one correction, and returns the event to record, if any.
    pub async fn correct(&self, correction: &Correction) -> Result<Option<Note>, Failure> {
        let Situation { site, cluster, .. } = self.situation;
        let remade = |what: String| {
            Some(Note::new("Remade", format!("deleted {what}, to make it as the manifest asks")))
        };
        let note = match correction {
            Correction::RemakeStatefulSet(pool) => {
                let name = self.names().child(pool);
                self.adopt_pods(pool).await?;
                self.delete::<StatefulSet>(&name, DeleteParams::orphan()).await?;
                remade(format!("the StatefulSet {name} and none of its pods"))
            }
            Correction::RemakeClaim(pod) => {
                // If the claim got a volume after it was read, its version has changed, and the delete is refused.
                let unchanged = Preconditions {
                    uid: Some(site.claims[pod].uid.clone()),
                    resource_version: cluster.claims[pod].version.clone(),
                };
                let how = DeleteParams::default().preconditions(unchanged);
                self.delete::<PersistentVolumeClaim>(&Names::claim(pod), how).await?;
                remade(format!("the unbound claim of {pod}"))
            }
            Correction::RemakeService(name) => {
                self.delete::<Service>(name, DeleteParams::default()).await?;
                remade(format!("the Service {name}"))
            }
            Correction::ProtectClaim(pod) => {
                self.merge_claim(pod, json!({"metadata": {"annotations": names::pruning_guards()}})).await?;
                None
            }
            Correction::ForceDeletePod(pod) => {
                self.force_delete_pod(pod).await?;
                Some(Note::new("PodMoved", format!("removed {pod} from a host that does not answer")))
            }
        };
        Ok(note)
    }

    /// Whether a correction deletes this object. A later pass applies it again, once the old one is gone.
    pub fn is_remade(&self, object: &Value, corrections: &[Correction]) -> bool {
        let ObjectKey { kind, name } = key(object);
        corrections.iter().any(|correction| match correction {
            Correction::RemakeStatefulSet(pool) => kind == "StatefulSet" && name == self.names().child(pool),
            Correction::RemakeService(service) => kind == "Service" && name == *service,
            _ => false,
        })
    }

    /// Makes the federation an owner of a pool's pods, before their StatefulSet is deleted. Otherwise, if the
    /// federation were deleted before the new StatefulSet exists, the pods would run for ever.
    async fn adopt_pods(&self, pool: &str) -> Result<(), Failure> {
        let names = self.names();
        let owners = names.uid.as_ref().map(|uid| [names.owner_reference(uid)]);
        // A strategic merge adds to the list of owners, so the StatefulSet stays an owner too.
        let patch = Patch::Strategic(json!({"metadata": {"ownerReferences": owners}}));
        for ordinal in 0..self.situation.site.sets[pool].replicas {
            self.patch::<Pod>(&names.pod(pool, ordinal), &patch).await?;
        }
        Ok(())
    }

    /// Deletes a pod with no grace period, because a lost host would never confirm that the pod has stopped.
    async fn force_delete_pod(&self, pod: &str) -> Result<(), Failure> {
        self.delete::<Pod>(pod, only_uid(&self.situation.site.pods[pod].uid).grace_period(0)).await
    }

    fn names(&self) -> &Names {
        &self.situation.federation.names
    }

    fn api<K: Resource<DynamicType = ()>>(&self) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.names().namespace, &ApiResource::erase::<K>(&()))
    }

    async fn merge_claim(&self, pod: &str, patch: Value) -> Result<(), Failure> {
        self.merge::<PersistentVolumeClaim>(&Names::claim(pod), patch).await
    }

    /// Changes single fields of an object. Unlike an apply, it does not create the object again if it is gone.
    async fn merge<K: Resource<DynamicType = ()>>(&self, name: &str, patch: Value) -> Result<(), Failure> {
        self.patch::<K>(name, &Patch::Merge(patch)).await
    }

    async fn patch<K: Resource<DynamicType = ()>>(
        &self,
        name: &str,
        patch: &Patch<Value>,
    ) -> Result<(), Failure> {
        let options = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        let result = self.api::<K>().patch(name, &options, patch).await;
        ignore_gone_or_changed(result).map_err(Failure::api(format!("change {} {name}", K::kind(&()))))
    }

    async fn delete<K: Resource<DynamicType = ()>>(
        &self,
        name: &str,
        how: DeleteParams,
    ) -> Result<(), Failure> {
        let result = self.api::<K>().delete(name, &how).await;
        ignore_gone_or_changed(result).map_err(Failure::api(format!("delete {} {name}", K::kind(&()))))
    }
}

/// The `ownerReferences` of claims and Secrets. With them, Kubernetes' garbage collector carries out the deletion
/// policy. The operator therefore needs no finalizer, which could block a deletion.
pub fn retention_owners(federation: &Federation) -> Value {
    match federation.spec.deletion_policy {
        DeletionPolicy::Retain => Value::Null,
        DeletionPolicy::Delete => federation.names.owners(),
    }
}

fn key(object: &Value) -> ObjectKey {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    ObjectKey { kind: text(&object["kind"]), name: text(&object["metadata"]["name"]) }
}

/// Limits a delete to the object that the plan saw, so that a newer one of the same name is never deleted.
fn only_uid(uid: &str) -> DeleteParams {
    DeleteParams::default().preconditions(Preconditions { uid: Some(uid.into()), resource_version: None })
}

/// An object that was deleted or changed after it was read is not an error. The next pass sees its new state.
fn ignore_gone_or_changed<T>(result: kube::Result<T>) -> kube::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        other => other.map(drop),
    }
}
