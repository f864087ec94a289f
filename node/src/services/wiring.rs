//! Making every service, and handing each the services that it uses.

use std::sync::Arc;

use hydra_transport::Network;
use tokio::sync::watch;

use super::activity::Activity;
use super::compaction::Compaction;
use super::credentials::Credentials;
use super::decisions::Decisions;
use super::delete::Deletes;
use super::disk::Disk;
use super::fetch::ChunkFetcher;
use super::heartbeats::Heartbeats;
use super::integrity::Integrity;
use super::journal::{Journal, JournalWriter};
use super::locate::Locator;
use super::logs::LogSync;
use super::nearby::Nearby;
use super::peers::{Calls, Peers};
use super::policy::PolicyUpdates;
use super::proofs::Proofs;
use super::queries::Queries;
use super::read::Reader;
use super::read_leases::{GrantedLeases, HeldLeases};
use super::readiness::Readiness;
use super::replicas::Replicas;
use super::settings::Settings;
use super::snapshots::Snapshots;
use super::space::Space;
use super::sync_interests::SyncInterests;
use super::trash::Trash;
use super::trim::Trimmer;
use super::uplinks::Uplinks;
use super::upload::{
    Committer, Coordinator, NameLocks, Participants, Relays, SmallInserts, SpreadCommands, UploadHolder,
};
use super::usage::UsageLog;
use crate::catalogue::Table;
use crate::decide::Core;
use crate::link::Link;
use crate::store::Store;

/// What a node has opened and connected before its services can be made.
pub(crate) struct Foundation {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub store: Arc<Store>,
    pub core: Core<Table>,
    pub network: Arc<Network>,
    pub link: Arc<Link>,
    pub calls: Box<dyn Calls>,
}

/// All services of one node. It exists only while the node starts: each worker and front end takes the services
/// that it uses, and does not keep this.
pub(crate) struct Services {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub disk: Disk,
    pub network: Arc<Network>,
    pub link: Arc<Link>,
    pub nearby: watch::Sender<Nearby>,
    pub uplinks: Arc<Uplinks>,
    pub activity: Activity,
    pub readiness: Arc<Readiness>,
    pub peers: Arc<Peers>,
    pub journal: Journal,
    pub policy: Arc<PolicyUpdates>,
    pub heartbeats: Arc<Heartbeats>,
    pub sync_interests: Arc<SyncInterests>,
    pub logs: Arc<LogSync>,
    pub snapshots: Arc<Snapshots>,
    pub compaction: Arc<Compaction>,
    pub space: Arc<Space>,
    pub replicas: Arc<Replicas>,
    pub integrity: Arc<Integrity>,
    pub proofs: Arc<Proofs>,
    pub trimmer: Arc<Trimmer>,
    pub held_leases: Arc<HeldLeases>,
    pub granted_leases: Arc<GrantedLeases>,
    pub relays: Arc<Relays>,
    pub participants: Arc<Participants>,
    pub coordinator: Arc<Coordinator>,
    pub small_inserts: Arc<SmallInserts>,
    pub spread_commands: Arc<SpreadCommands>,
    pub deletes: Arc<Deletes>,
    pub trash: Arc<Trash>,
    pub queries: Arc<Queries>,
    pub reader: Arc<Reader>,
}

impl Services {
    /// Also returns the writer of the journal, which must be run for any record to be logged.
    pub fn new(foundation: Foundation) -> (Self, JournalWriter) {
        let Foundation { settings, credentials, store, core, network, link, calls } = foundation;
        let decisions = Arc::new(Decisions::new(store.holder().clone(), core));
        let (disk, activity) = (Disk::new(store.clone()), Activity::default());
        let readiness = Arc::new(Readiness::new(credentials.clone(), decisions.clone()));
        let peers = Arc::new(Peers::new(decisions.clone(), network.clone(), calls));
        let (journal, journal_writer) = Journal::new(credentials.clone(), decisions.clone(), disk.clone());

        // Keeping the global view current.
        let policy = Arc::new(PolicyUpdates::new(credentials.clone(), decisions.clone(), network.clone()));
        let heartbeats = Arc::new(Heartbeats::new(
            credentials.clone(),
            decisions.clone(),
            network.clone(),
            link.clone(),
            policy.clone(),
        ));
        let sync_interests =
            Arc::new(SyncInterests::new(credentials.clone(), decisions.clone(), network.clone()));
        let logs = Arc::new(LogSync::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            peers.clone(),
            policy.clone(),
        ));
        let snapshots = Arc::new(Snapshots::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            peers.clone(),
            policy.clone(),
        ));
        let compaction = Arc::new(Compaction::new(decisions.clone(), disk.clone(), peers.clone()));

        // Keeping copies.
        let locator = Arc::new(Locator::new(decisions.clone(), network.clone()));
        let integrity = Arc::new(Integrity::new(decisions.clone(), store.clone()));
        let proofs = Arc::new(Proofs::new(decisions.clone(), disk.clone(), activity.clone()));
        let space = Arc::new(Space::new(settings.clone(), decisions.clone(), store));
        let fetcher = ChunkFetcher::new(settings.clone(), disk.clone(), locator.clone());
        let replicas = Arc::new(Replicas::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            journal.clone(),
            space.clone(),
            fetcher,
            activity.clone(),
        ));
        let trimmer = Arc::new(Trimmer::new(decisions.clone(), disk.clone(), journal.clone(), peers.clone()));

        // Users' writes.
        let held_leases = Arc::new(HeldLeases::new(decisions.clone(), peers.clone()));
        let granted_leases = Arc::new(GrantedLeases::new(
            decisions.clone(),
            peers.clone(),
            held_leases.clone(),
            activity.events().lease_expiries.clone(),
        ));
        let relays = Arc::new(Relays::default());
        let holder = Arc::new(UploadHolder::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            peers.clone(),
            space.clone(),
            replicas.clone(),
            relays.clone(),
        ));
        let name_locks = NameLocks::new(credentials.clone(), decisions.clone(), readiness.clone());
        let me = decisions.me().node.clone();
        let participants = Arc::new(Participants::new(me, peers.clone(), holder, name_locks, logs.clone()));
        let committer = Committer::new(decisions.clone(), participants.clone(), granted_leases.clone());
        let small_inserts = Arc::new(SmallInserts::new(
            credentials.clone(),
            decisions.clone(),
            participants.clone(),
            committer.clone(),
            held_leases.clone(),
            activity.clone(),
        ));
        let coordinator = Arc::new(Coordinator::new(
            credentials.clone(),
            decisions.clone(),
            participants.clone(),
            committer,
            relays.clone(),
            activity.clone(),
        ));
        let spread_commands = Arc::new(SpreadCommands::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            participants.clone(),
        ));
        let deletes = Arc::new(Deletes::new(
            credentials.clone(),
            decisions.clone(),
            journal.clone(),
            peers.clone(),
            granted_leases.clone(),
        ));
        let trash = Arc::new(Trash::new(
            credentials.clone(),
            decisions.clone(),
            disk.clone(),
            journal.clone(),
            peers.clone(),
        ));

        // Users' reads.
        let usage = Arc::new(UsageLog::new(credentials.clone(), decisions.clone(), journal.clone()));
        let queries =
            Arc::new(Queries::new(credentials.clone(), decisions.clone(), disk.clone(), usage.clone()));
        let reader =
            Arc::new(Reader::new(credentials.clone(), decisions.clone(), disk.clone(), locator, usage));

        let services = Self {
            settings,
            credentials,
            decisions,
            disk,
            network,
            link,
            nearby: watch::Sender::default(),
            uplinks: Arc::default(),
            activity,
            readiness,
            peers,
            journal,
            policy,
            heartbeats,
            sync_interests,
            logs,
            snapshots,
            compaction,
            space,
            replicas,
            integrity,
            proofs,
            trimmer,
            held_leases,
            granted_leases,
            relays,
            participants,
            coordinator,
            small_inserts,
            spread_commands,
            deletes,
            trash,
            queries,
            reader,
        };
        (services, journal_writer)
    }
}
