//! Tests of the services. They open no socket and start no process; see [`fixture`].

mod compaction;
mod delete;
mod fixture;
mod jobs;
mod journal;
mod logs;
mod members;
mod name_locks;
mod policy;
mod queries;
mod read;
mod read_leases;
mod reclaim;
mod replicas;
mod routes;
mod small_inserts;
mod space;
mod uploads;
