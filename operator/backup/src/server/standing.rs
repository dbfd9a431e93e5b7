//! Whether a server's data is its cache's current data. A copy of anything else would pass every later check.

use std::time::{Duration, Instant};

use super::{Connection, POLL_INTERVAL, Server, failed};
use crate::Result;

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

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

impl Server {
    /// Whether this replica reaches, within a few seconds, the place where `primary` is now.
    pub(crate) fn catches_up_with(&self, primary: &Server) -> Result<bool> {
        let goal = primary.connect()?.info("replication")?;
        let (mut connection, start) = (self.connect()?, Instant::now());
        connection.set_timeout(CATCH_UP_TIMEOUT)?;
        while start.elapsed() < CATCH_UP_TIMEOUT {
            let info = connection.info("replication")?;
            if info.get("master_replid") != goal.get("master_replid") || !info.is("master_link_status", "up")
            {
                break;
            }
            if info.number("master_repl_offset")? >= goal.number("master_repl_offset")? {
                return Ok(true);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(false)
    }
}
