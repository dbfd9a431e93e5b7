//! The archive: the server's timestamped AOF, shipped as it grows, from which any second can be restored.
//!
//! A *timeline* is an unbroken run of increments, each stored as segments. A rewrite adds a *base*, the data as
//! it was when some increment began, so that older increments can be pruned. Whenever it is not certain that
//! the server's AOF continues the timeline, a new one begins, and the time between them is a gap.

mod archiver;
mod chores;
mod segments;
mod ship;
mod timeline;

pub use archiver::{ArchiveOptions, ArchiveStatus, Archiver};
pub use timeline::Window;
pub(crate) use timeline::{Base, Timeline};
