//! Tests of the pure core: a spec and observations in, a plan and a status out.

mod aof;
mod config;
mod import;
mod memory;
mod network;
mod password;
mod pods;
mod rollout;
mod tls;
mod users;
mod volumes;
mod world;
