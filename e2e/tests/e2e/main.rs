//! End-to-end tests, one module a promise. Run them with `e2e/run`.

mod admission;
mod aof;
mod backup;
mod changes;
mod chart;
mod cluster;
mod data;
mod memory;
mod password;
mod restore;
mod snapshot_under_load;
mod stores;
mod support;
