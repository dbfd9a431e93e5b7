//! Backups of a running server, the archive of its AOF, and restores from either.
//!
//! A [`Repository`] is one folder of a volume or a bucket, and is all that a restore needs; docs/backups.md
//! describes its stored form. Everything is synchronous and streams in constant memory. A record that
//! announces data (`backup.json`, `base.json`, `timeline.json`) is written after that data and removed before
//! it, so stopping at any moment leaves nothing that looks usable and is not.

mod archive;
mod catalog;
mod checksum;
mod encryption;
mod error;
mod progress;
mod repository;
pub mod restore;
mod retention;
mod scan;
mod server;
mod store;
mod take;

pub use archive::{ArchiveOptions, ArchiveStatus, Archiver, Window};
pub use catalog::{Backup, Listing};
pub use error::{Error, Reason, Result};
pub use progress::Progress;
pub use repository::Repository;
pub use retention::Retention;
pub use server::{Server, Socket, Tls};
pub use store::Location;
pub use take::BackupOptions;
