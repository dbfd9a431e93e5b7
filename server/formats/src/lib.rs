//! The RDB, AOF and manifest formats.

pub mod aof;
pub mod manifest;
pub mod rdb;
