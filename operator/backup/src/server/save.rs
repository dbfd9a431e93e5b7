//! Has a server replace the snapshot on its disk.

use super::{Connection, Info, POLL_INTERVAL, failed};
use crate::Result;

const ATTEMPTS: usize = 20;

impl Connection {
    /// Returns once the server's snapshot is one that began after this call did.
    ///
    /// A save that is cancelled, by a FLUSHALL or for want of memory, leaves the old file and the status `ok`.
    /// Only a new time of the last save proves that there is a new file.
    pub fn save(&mut self) -> Result<()> {
        let earlier = saved_at(&self.wait_until(is_idle)?)?;
        // That time is in whole seconds.
        while self.time()?.as_second() == earlier.cast_signed() {
            std::thread::sleep(POLL_INTERVAL);
        }
        let mut setback = String::new();
        for _ in 0..ATTEMPTS {
            if saved_at(&self.wait_until(is_idle)?)? != earlier {
                return Ok(());
            }
            // Another child may start between the two commands, which is worth another attempt.
            if let Err(refusal) = self.ask(&["BGSAVE"])? {
                setback = format!("refused: {refusal}");
                continue;
            }
            let info = self.wait_until(|info| info.is("rdb_bgsave_in_progress", "0"))?;
            if saved_at(&info)? != earlier {
                return Ok(());
            }
            if !info.is("rdb_last_bgsave_status", "ok") {
                return Err(failed("BGSAVE failed (the server's log has the cause)"));
            }
            setback = "cancelled (the server's log has the cause)".to_owned();
        }
        Err(failed(format!("BGSAVE was {setback}")))
    }
}

fn is_idle(info: &Info) -> bool {
    info.is("rdb_bgsave_in_progress", "0") && info.is("aof_rewrite_in_progress", "0")
}

fn saved_at(info: &Info) -> Result<u64> {
    info.number("rdb_last_save_time")
}
