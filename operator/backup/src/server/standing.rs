//! Whether a server's data is its cache's current data. A copy of anything else would pass every later check.

use super::{Connection, failed};
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// A primary, or a replica that its owner has chosen and whose link is up.
    Current,
    /// Follows another instance of its cache, and so may have been the primary a moment ago.
    Member,
    /// A primary that takes no writes. Another may have been promoted without its knowing.
    WithoutQuorum,
}

impl Connection {
    /// Fails for a replica without a primary, which may be empty or of any age.
    pub fn standing(&mut self) -> Result<Standing> {
        let info = self.info("replication")?;
        if info.is("role", "slave") && !info.is("master_link_status", "up") {
            return Err(failed(
                "the server is a replica that is not following a primary, so its data may be old or missing",
            ));
        }
        Ok(if info.is("fence_role", "replica") {
            Standing::Member
        } else if info.is("fence_writable", "0") {
            Standing::WithoutQuorum
        } else {
            Standing::Current
        })
    }
}
