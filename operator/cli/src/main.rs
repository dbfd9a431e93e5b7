//! The command-line tool for files, backups and caches.

fn main() {}
