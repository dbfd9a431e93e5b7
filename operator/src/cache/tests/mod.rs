//! Tests of the pure core: a spec and observations in, a plan and a status out.

mod aof;
mod config;
mod import;
mod memory;
mod password;
mod pods;
mod rollout;
mod world;
