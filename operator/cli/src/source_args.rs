//! The flags that say what to restore, which both forms of `restore` take.

use jiff::Timestamp;

/// A command adds a source of its own by putting the flag in this group, under this heading.
pub const GROUP: &str = "source";
pub const HEADING: &str = "Source (exactly one)";

#[derive(clap::Args)]
#[group(id = GROUP, required = true, multiple = false)]
#[command(next_help_heading = HEADING)]
pub struct SourceArgs {
    /// The backup with this name or id
    #[arg(long, value_name = "NAME")]
    pub backup: Option<String>,
    /// The newest backup
    #[arg(long)]
    pub latest: bool,
    /// Every archived write up to and including this second, such as 2026-12-20T14:05:00Z
    #[arg(long)]
    pub time: Option<Timestamp>,
    /// Every archived write
    #[arg(long)]
    pub end_of_archive: bool,
    /// The data just before the last FLUSHALL or FLUSHDB, from the server's own AOF or else the archive
    #[arg(long)]
    pub before_last_flush: bool,
    /// Another server's RDB, AOF file or AOF directory, as a path below the store's address or prefix
    #[arg(long, value_name = "PATH")]
    pub files: Option<String>,
}
