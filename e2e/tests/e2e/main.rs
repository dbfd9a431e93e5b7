//! End-to-end tests, one module a promise. Run them with `e2e/run`.

mod admission;
mod aof;
mod backup;
mod changes;
mod chart;
mod cluster;
mod data;
mod failover;
mod ledger;
mod memory;
mod outages;
mod password;
mod restore;
mod rollout;
mod snapshot_under_load;
mod stores;
mod support;
