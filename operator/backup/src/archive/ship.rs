//! One round of shipping: decides whether the server's AOF continues the timeline, and stores what is new.

use std::time::Duration;

use jiff::Timestamp;

use super::Timeline;
use super::segments::SEGMENT_BYTES;
use crate::server::{Aof, Connection, File, Pinned, Standing};
use crate::{Reason, Repository, Result};

/// Short, since a silent server may have been replaced by one whose writes are not being archived.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

/// The server's AOF at one moment.
pub(super) struct View {
    pub pinned: Pinned,
    pub aof: Aof,
    /// Every write acknowledged before this second is in the pinned files.
    pub opened_at: Timestamp,
}

impl View {
    pub fn open(mut connection: Connection) -> Result<Self> {
        connection.set_timeout(REPLY_TIMEOUT)?;
        if connection.setting("aof-timestamp-enabled")?.as_deref() != Some("yes") {
            return Err(
                Reason::InvalidSettings.because("archiving needs the setting aof-timestamp-enabled yes")
            );
        }
        let opened_at = connection.time()?;
        // Otherwise writes may be acknowledged elsewhere. The next round connects anew, to the new primary.
        if connection.standing()? != Standing::Current {
            return Err(Reason::ServerFailed.because("the server is not a primary that takes writes"));
        }
        let mut pinned = Pinned::open(connection, "AOF")?;
        let aof = pinned.aof()?;
        let numbers: Vec<u64> = aof.increments.iter().map(|(number, _)| *number).collect();
        if numbers.is_empty() || numbers.windows(2).any(|pair| pair[0] + 1 != pair[1]) {
            return Err(Reason::ServerFailed.because(format!(
                "the AOF's increments {numbers:?} are not consecutive; BGREWRITEAOF mends that"
            )));
        }
        Ok(Self { pinned, aof, opened_at })
    }

    pub fn first_increment(&self) -> u64 {
        self.aof.increments[0].0
    }

    pub fn base_fingerprint(&mut self) -> Result<String> {
        let base = self.aof.base.as_ref();
        base.map_or(Ok(String::new()), |base| self.pinned.fingerprint(&base.name, base.size_bytes))
    }

    fn increment(&self, number: u64) -> Option<File> {
        self.aof.increments.iter().find(|(found, _)| *found == number).map(|(_, file)| file.clone())
    }

    /// Of the place where the timeline ends, if these files reach it. An empty increment is known by its base.
    fn fingerprint(&mut self, timeline: &Timeline) -> Result<Option<String>> {
        match self.increment(timeline.increment) {
            Some(_) if timeline.size_bytes == 0 => self.base_fingerprint().map(Some),
            Some(file) if file.size_bytes >= timeline.size_bytes => {
                self.pinned.fingerprint(&file.name, timeline.size_bytes).map(Some)
            }
            _ => Ok(None),
        }
    }
}

/// Whether `view` continues the timeline. If a rewrite has replaced the timeline's last increment since the
/// `previous` view, that view still holds it, and the rest of it is shipped from there.
pub(super) fn join(
    repository: &Repository,
    timeline: &mut Timeline,
    previous: Option<&mut View>,
    view: &mut View,
) -> Result<bool> {
    let Some(previous) = previous else {
        return Ok(view.fingerprint(timeline)?.as_ref() == Some(&timeline.fingerprint));
    };
    // Epochs can be compared only within one run of the server. A connection that still works proves that.
    previous.pinned.connection.time()?;
    if view.pinned.epoch.is_none() || view.pinned.epoch != previous.pinned.epoch {
        return Ok(false);
    }
    if view.first_increment() == timeline.increment + 1
        && let Some(replaced) = previous.increment(timeline.increment)
    {
        copy(repository, timeline, &mut previous.pinned, &replaced.name, u64::MAX)?;
        repository.end_increment(timeline)?;
    }
    Ok(view.increment(timeline.increment).is_some())
}

/// Ships everything in `view` that the timeline lacks. The caller commits it.
pub(super) fn catch_up(repository: &Repository, timeline: &mut Timeline, view: &mut View) -> Result<()> {
    while let Some(file) = view.increment(timeline.increment) {
        if view.increment(timeline.increment + 1).is_none() {
            copy(repository, timeline, &mut view.pinned, &file.name, file.size_bytes)?;
            break;
        }
        copy(repository, timeline, &mut view.pinned, &file.name, u64::MAX)?;
        repository.end_increment(timeline)?;
    }
    let fingerprint = view.fingerprint(timeline)?;
    timeline.fingerprint =
        fingerprint.ok_or_else(|| Reason::ServerFailed.because("the server's AOF has shrunk"))?;
    // More writes may come in the second in which the view was opened.
    timeline.until = view.opened_at - jiff::SignedDuration::from_secs(1);
    Ok(())
}

fn copy(
    repository: &Repository,
    timeline: &mut Timeline,
    pinned: &mut Pinned,
    name: &str,
    end: u64,
) -> Result<()> {
    loop {
        let segment = pinned.read(name, timeline.size_bytes..end.min(timeline.size_bytes + SEGMENT_BYTES))?;
        if segment.is_empty() {
            return Ok(());
        }
        repository.append(timeline, &segment)?;
    }
}
