//! The archiver's slow work, done beside the shipping so that it never delays it: storing bases, pruning and
//! merging segments.

use jiff::Timestamp;

use super::ship::View;
use super::{Base, Timeline, Window};
use crate::{Error, Reason, Repository, Result, Server, scan};

pub(super) struct Chores {
    pub server: Server,
    pub timeline: Timeline,
    /// The increment that continues the server's current base.
    pub base_increment: u64,
    pub base_fingerprint: String,
    /// Nothing before this second needs to be restorable.
    pub horizon: Timestamp,
}

pub(super) struct Findings {
    pub windows: Vec<Window>,
    /// A segment that a restore could not read.
    pub damage: Option<Error>,
}

impl Chores {
    pub fn run(&self, repository: &Repository) -> Result<Findings> {
        if repository.base(&self.timeline, self.base_increment)?.is_none() {
            self.store_base(repository)?;
        }
        self.prune(repository)?;
        // Any other failure to merge costs nothing, and the next chores try again.
        let is_damage = |error: &Error| matches!(error.reason, Reason::ChecksumDiffers | Reason::WrongKey);
        let damage = repository.merge_segments(&self.timeline).err().filter(is_damage);
        Ok(Findings { windows: repository.begun_windows()?, damage })
    }

    fn store_base(&self, repository: &Repository) -> Result<()> {
        let mut view = View::open(self.server.connect()?)?;
        let increment = view.first_increment();
        if increment != self.base_increment || view.base_fingerprint()? != self.base_fingerprint {
            // It has been replaced already. The next round sees its successor.
            return Ok(());
        }
        // Read after the files were pinned, so that the base cannot be younger.
        let time = view.pinned.connection.time()?;
        let folder = self.timeline.folder(increment);
        let mut file = None;
        if let Some(base) = &view.aof.base {
            let name = if base.name.ends_with(".rdb") { "base.rdb" } else { "base.aof" };
            let stored =
                repository.write_file(&folder, name, base.size_bytes, &mut view.pinned.reader(base))?;
            drop(view);
            repository.read_file(&folder, &stored, &(), scan::whole_part)?;
            file = Some(stored);
        }
        repository.publish_base(&self.timeline, &Base { increment, time, file })
    }

    fn prune(&self, repository: &Repository) -> Result<()> {
        // Until the current timeline can be restored, an older one may be all there is.
        if repository.base(&self.timeline, self.base_increment)?.is_none() {
            return Ok(());
        }
        for timeline in
            repository.timelines()?.iter().filter(|timeline| timeline.owner == self.timeline.owner)
        {
            // A timeline that began while these chores ran may still be catching up.
            if timeline.until < self.horizon && timeline.id < self.timeline.id {
                repository.drop_timeline(timeline)?;
            } else if let Some(base) =
                repository.bases(timeline)?.iter().rfind(|base| base.time <= self.horizon)
            {
                repository.drop_before(timeline, base.increment)?;
            }
        }
        Ok(())
    }
}
