//! The data directory: crash-safe writing and the choice of what to load.
//!
//! Everything here is synchronous and reaches files only through [`Disk`], so tests can crash it at
//! every step. [`Startup`] reads the directory and turns into the [`Store`] that writes it.
//!
//! A file is replaced by writing a temporary one, syncing it, renaming it and syncing the directory.
//! Nothing is deleted before its replacement is durable.

mod disk;
mod increment;
mod lent_log;
mod names;
mod notes;
mod os_disk;
mod pin;
pub mod repair;
mod rewrite;
mod startup;
mod store;
#[cfg(test)]
mod tests;

pub use disk::{Disk, DiskFile, Stat};
pub use increment::{Fault, SyncJob};
pub use lent_log::LentLog;
pub use names::Names;
pub use os_disk::{OsDisk, OsFile};
pub use pin::Pinned;
pub use rewrite::BaseFormat;
pub use startup::{Dataset, Settings, StartError, Startup};
pub use store::{LogStatus, Store};
