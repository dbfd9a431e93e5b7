//! A Redis-compatible server that keeps its data.

fn main() {}
