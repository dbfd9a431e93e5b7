//! The PersistentCache operator.

fn main() {}
