//! Feeds any bytes to the parsers. The libFuzzer programs in `targets/` and the seeded tests both call it.
//!
//! Each function panics if its parser does, if the parser allocates more than the input can account for,
//! or if what was parsed breaks a promise. It returns whether the input was accepted.

mod meter;
mod snapshot;
mod text;

pub use meter::{allocations, within_budget};

pub fn resp(input: &[u8]) -> bool {
    within_budget(input, text::resp)
}

pub fn rdb(input: &[u8]) -> bool {
    within_budget(input, snapshot::rdb)
}

pub fn aof(input: &[u8]) -> bool {
    within_budget(input, text::aof)
}

pub fn manifest(input: &[u8]) -> bool {
    within_budget(input, text::manifest)
}

pub fn config(input: &[u8]) -> bool {
    within_budget(input, text::config)
}
