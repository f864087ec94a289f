//! The node's background work. Each file but `worker`, `queue` and `reserve` holds one [`worker::Worker`].

mod adopt;
mod catalogue;
mod certificate;
mod clean_up;
mod departures;
mod discover;
mod dispatch;
mod expire;
mod features;
mod flush;
mod greet;
mod heartbeats;
mod journal;
mod label;
mod loose_extents;
mod mend;
mod monitor;
mod policy;
mod queue;
mod recheck;
mod reclaim;
mod repair;
mod reserve;
mod routes;
mod scrub;
mod start_up;
mod sync;
mod trash;
mod trim;
mod uplinks;
mod worker;

use std::collections::BTreeMap;

use tokio::task::JoinSet;
pub(crate) use worker::WorkerList;

use self::queue::ActionQueue;
use crate::services::Services;
use crate::services::journal::JournalWriter;

/// Starts every worker, in the order in which `hydra status` lists them. `is_view_partial` is what the folder's
/// label says.
pub(crate) async fn start_all(
    services: &Services,
    journal_writer: JournalWriter,
    is_view_partial: bool,
    tasks: &mut JoinSet<()>,
) -> WorkerList {
    let mut monitor = monitor::Monitor::new(services);
    let uplinks = uplinks::RegisterAtUplinks {
        settings: services.settings.clone(),
        credentials: services.credentials.clone(),
        network: services.network.clone(),
        link: services.link.clone(),
        uplinks: services.uplinks.clone(),
    };
    // These come before anything is announced, so that the first heartbeat and the first routes are right.
    monitor.measure().await;
    uplinks.read_identity().await;

    let mut list = WorkerList::default();
    let queues = start_action_workers(services, &mut list, tasks);
    list.start(tasks, scrub::Scrub::new(services).await);
    list.start(tasks, mend::Mend::new(services));
    list.start(tasks, recheck::RecheckCopies::new(services));
    list.start(tasks, reclaim::Reclaim::new(services));
    start_housekeeping(services, &mut list, tasks);
    list.start(tasks, label::KeepLabel::new(services, is_view_partial));
    list.start(tasks, journal::WriteJournal::new(journal_writer));
    list.start(tasks, monitor);
    list.start(tasks, uplinks);
    start_networking(services, &mut list, tasks);
    start_noc_contact(services, &mut list, tasks);
    list.start(tasks, dispatch::Dispatch::new(services.decisions.clone(), queues));
    list
}

/// Starts the workers that carry out the core's actions, and returns their queues.
fn start_action_workers(
    services: &Services,
    list: &mut WorkerList,
    tasks: &mut JoinSet<()>,
) -> dispatch::Queues {
    let repair = repair::Repair {
        decisions: services.decisions.clone(),
        replicas: services.replicas.clone(),
        journal: services.journal.clone(),
        queue: ActionQueue::default(),
    };
    let trim = trim::Trim {
        decisions: services.decisions.clone(),
        trimmer: services.trimmer.clone(),
        queue: ActionQueue::default(),
    };
    let sync = sync::ViewSync {
        decisions: services.decisions.clone(),
        interests: services.sync_interests.clone(),
        logs: services.logs.clone(),
        snapshots: services.snapshots.clone(),
        compaction: services.compaction.clone(),
        queue: ActionQueue::default(),
    };
    let probes = heartbeats::Probes {
        decisions: services.decisions.clone(),
        heartbeats: services.heartbeats.clone(),
        queue: ActionQueue::default(),
    };
    let queues = dispatch::Queues {
        heartbeats: probes.queue.sender(),
        sync: sync.queue.sender(),
        repair: repair.queue.sender(),
        trim: trim.queue.sender(),
    };
    list.start(tasks, repair);
    list.start(tasks, trim);
    list.start(tasks, sync);
    list.start(tasks, probes);
    queues
}

fn start_housekeeping(services: &Services, list: &mut WorkerList, tasks: &mut JoinSet<()>) {
    let Services { credentials, decisions, disk, journal, .. } = services;
    let expire = expire::Expire {
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        journal: journal.clone(),
    };
    let empty_trash = trash::EmptyTrash {
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        trash: services.trash.clone(),
    };
    let adopt = adopt::Adopt {
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        disk: disk.clone(),
        journal: journal.clone(),
        readiness: services.readiness.clone(),
    };
    let clean_up = clean_up::CleanUp {
        coordinator: services.coordinator.clone(),
        space: services.space.clone(),
        reader: services.reader.clone(),
    };
    let release_extents = loose_extents::ReleaseLooseExtents {
        settings: services.settings.clone(),
        decisions: decisions.clone(),
        space: services.space.clone(),
        journal: journal.clone(),
    };
    list.start(tasks, expire);
    list.start(tasks, empty_trash);
    list.start(tasks, adopt);
    list.start(tasks, clean_up);
    list.start(tasks, release_extents);
    list.start(tasks, flush::Flush { disk: disk.clone() });
    list.start(tasks, catalogue::SaveCatalogue::new(services));
}

fn start_networking(services: &Services, list: &mut WorkerList, tasks: &mut JoinSet<()>) {
    let discover = discover::Discover {
        settings: services.settings.clone(),
        credentials: services.credentials.clone(),
        decisions: services.decisions.clone(),
        link: services.link.clone(),
        nearby: services.nearby.clone(),
    };
    list.start(tasks, routes::Routes::new(services));
    list.start(tasks, greet::Greet::new(services));
    list.start(tasks, discover);
    list.start(tasks, start_up::StartUp::new(services));
}

fn start_noc_contact(services: &Services, list: &mut WorkerList, tasks: &mut JoinSet<()>) {
    let Services { settings, credentials, decisions, network, policy, link, .. } = services;
    let follow = policy::FollowPolicy {
        credentials: credentials.clone(),
        policy: policy.clone(),
        wiring: link.wiring(),
    };
    let renew = certificate::RenewCertificate {
        settings: settings.clone(),
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        policy: policy.clone(),
    };
    let features = features::ReportFeatures {
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        network: network.clone(),
    };
    let departures = departures::ReportDepartures {
        credentials: credentials.clone(),
        decisions: decisions.clone(),
        network: network.clone(),
        gone_since: BTreeMap::new(),
    };
    list.start(tasks, follow);
    list.start(tasks, renew);
    list.start(tasks, features);
    list.start(tasks, departures);
}
