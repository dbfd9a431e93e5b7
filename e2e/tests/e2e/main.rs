//! End-to-end tests, one module a promise. Run them with `e2e/run`.

mod admission;
mod aof;
mod backup;
mod changes;
mod chart;
mod cluster;
mod data;
mod failover;
mod gitops;
mod memory;
mod monitoring;
mod network_policy;
mod outages;
mod password;
mod plugin;
mod replica_backups;
mod restore;
mod rollout;
mod snapshot_under_load;
mod stores;
mod support;
mod tls;
mod users;
