//! The RDB, AOF and manifest formats.

pub mod rdb;
