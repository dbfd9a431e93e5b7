//! The stored form of a timeline, and reading it back.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::repository::{StoredFile, new_id};
use crate::{Error, Reason, Repository, Result};

const ARCHIVE: &str = "archive";
const RECORD: &str = "timeline.json";
const BASE_RECORD: &str = "base.json";
const END_RECORD: &str = "end.json";

/// A stretch of time in which any second can be restored, both ends included.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Window {
    pub timeline: String,
    pub from: Timestamp,
    pub until: Timestamp,
}

/// How far a timeline has been shipped. Segments beyond this do not count.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Timeline {
    #[serde(skip)]
    pub id: String,
    pub owner: String,
    /// Every write acknowledged in or before this second has been shipped.
    pub until: Timestamp,
    /// The sequence number of the last increment, and how much of it has been shipped.
    pub increment: u64,
    pub size_bytes: u64,
    /// Recognises that increment after a restart.
    pub fingerprint: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Base {
    /// The increment that continues it.
    #[serde(skip)]
    pub increment: u64,
    /// It holds no write from after this second.
    pub time: Timestamp,
    /// `None` if the data began empty.
    pub file: Option<StoredFile>,
}

/// Closes an increment, so that a lost last segment is noticed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct End {
    size_bytes: u64,
}

impl Timeline {
    pub fn begin(owner: &str, now: Timestamp, increment: u64) -> Self {
        let (id, owner) = (new_id(now), owner.to_owned());
        Self { id, owner, until: now, increment, size_bytes: 0, fingerprint: String::new() }
    }

    pub fn folder(&self, increment: u64) -> String {
        format!("{}/{increment:010}", self.root())
    }

    pub(super) fn log_folder(&self, increment: u64) -> String {
        format!("{}/log", self.folder(increment))
    }

    fn root(&self) -> String {
        format!("{ARCHIVE}/{}", self.id)
    }
}

impl Repository {
    /// What the archive can restore, oldest first.
    pub fn windows(&self) -> Result<Vec<Window>> {
        let mut windows = self.begun_windows()?;
        windows.retain(|window| window.from <= window.until);
        Ok(windows)
    }

    /// Also those that end before they begin, because the second of their first base has not been shipped yet.
    pub(super) fn begun_windows(&self) -> Result<Vec<Window>> {
        let mut windows = Vec::new();
        for timeline in self.timelines()? {
            for increment in self.increments(&timeline)? {
                if let Some(base) = self.base(&timeline, increment)? {
                    windows.push(Window { timeline: timeline.id, from: base.time, until: timeline.until });
                    break;
                }
            }
        }
        Ok(windows)
    }

    /// The ids of timelines whose record cannot be understood, oldest first, each with the cause.
    pub fn unreadable_timelines(&self) -> Result<Vec<(String, Error)>> {
        Ok(self
            .timeline_records()?
            .into_iter()
            .filter_map(|(id, record)| Some((id, record.err()?)))
            .collect())
    }

    /// Oldest first. An unreadable one is left out, so that it stops neither the archiver nor other restores.
    pub(crate) fn timelines(&self) -> Result<Vec<Timeline>> {
        let records = self.timeline_records()?.into_iter();
        let mut timelines: Vec<_> =
            records.filter_map(|(id, record)| Some(Timeline { id, ..record.ok()? })).collect();
        timelines.sort_by_key(|timeline| timeline.until);
        Ok(timelines)
    }

    fn timeline_records(&self) -> Result<Vec<(String, Result<Timeline>)>> {
        let mut records = Vec::new();
        for id in self.store.folders(ARCHIVE)? {
            match self.read_record(&format!("{ARCHIVE}/{id}/{RECORD}")).transpose() {
                Some(Err(error)) if error.reason != Reason::Damaged => return Err(error),
                record => records.extend(record.map(|record| (id, record))),
            }
        }
        Ok(records)
    }

    /// Oldest first.
    pub(crate) fn bases(&self, timeline: &Timeline) -> Result<Vec<Base>> {
        let increments =
            self.increments(timeline)?.into_iter().filter(|&increment| increment <= timeline.increment);
        increments.filter_map(|increment| self.base(timeline, increment).transpose()).collect()
    }

    /// An unreadable record counts as absent: an earlier base leads past it, and the current one is stored again.
    pub(super) fn base(&self, timeline: &Timeline, increment: u64) -> Result<Option<Base>> {
        match self.read_record::<Base>(&format!("{}/{BASE_RECORD}", timeline.folder(increment))) {
            Err(error) if error.reason == Reason::Damaged => Ok(None),
            record => Ok(record?.map(|base| Base { increment, ..base })),
        }
    }

    /// The size of an increment: final, or as far as it has been shipped.
    pub(crate) fn increment_bytes(&self, timeline: &Timeline, increment: u64) -> Result<u64> {
        if increment == timeline.increment {
            return Ok(timeline.size_bytes);
        }
        let path = format!("{}/{END_RECORD}", timeline.folder(increment));
        let end = self.read_record::<End>(&path)?;
        Ok(end.ok_or_else(|| Reason::NotFound.because(format!("{path} is missing")))?.size_bytes)
    }

    pub(super) fn end_increment(&self, timeline: &mut Timeline) -> Result<()> {
        let path = format!("{}/{END_RECORD}", timeline.folder(timeline.increment));
        self.write_record(&path, &End { size_bytes: timeline.size_bytes })?;
        (timeline.increment, timeline.size_bytes) = (timeline.increment + 1, 0);
        Ok(())
    }

    pub(super) fn commit(&self, timeline: &Timeline) -> Result<()> {
        self.write_record(&format!("{}/{RECORD}", timeline.root()), timeline)
    }

    pub(super) fn publish_base(&self, timeline: &Timeline, base: &Base) -> Result<()> {
        self.write_record(&format!("{}/{BASE_RECORD}", timeline.folder(base.increment)), base)
    }

    /// Removes what was shipped but never committed. After a power cut the server may have written other bytes
    /// at those offsets.
    pub(super) fn drop_uncommitted(&self, timeline: &Timeline) -> Result<()> {
        self.drop_uncommitted_segments(timeline)?;
        let mut later =
            self.increments(timeline)?.into_iter().filter(|&increment| increment > timeline.increment);
        later.try_for_each(|increment| self.store.delete_folder(&timeline.folder(increment)))
    }

    /// Removes increments from the oldest on, so that what remains is always a shorter window.
    pub(super) fn drop_before(&self, timeline: &Timeline, first_kept: u64) -> Result<()> {
        for increment in self.increments(timeline)?.into_iter().filter(|&increment| increment < first_kept) {
            self.store.delete(&format!("{}/{BASE_RECORD}", timeline.folder(increment)))?;
            self.store.delete_folder(&timeline.folder(increment))?;
        }
        Ok(())
    }

    pub(super) fn drop_timeline(&self, timeline: &Timeline) -> Result<()> {
        self.drop_before(timeline, u64::MAX)?;
        self.store.delete_folder(&timeline.root())
    }

    fn increments(&self, timeline: &Timeline) -> Result<Vec<u64>> {
        Ok(self.store.folders(&timeline.root())?.iter().filter_map(|name| name.parse().ok()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Location;

    #[test]
    fn a_window_is_listed_once_it_holds_a_second() {
        let home = tempfile::tempdir().unwrap();
        let location = Location { url: home.path().display().to_string(), ..Location::default() };
        let repository = Repository::open(&location, None).unwrap();
        let second = |second| Timestamp::from_second(second).unwrap();
        let timeline = Timeline::begin("us", second(0), 1);
        repository.publish_base(&timeline, &Base { increment: 1, time: second(10), file: None }).unwrap();
        let windows_until = |until| {
            repository.commit(&Timeline { until: second(until), ..timeline.clone() }).unwrap();
            repository.windows().unwrap().len()
        };
        assert_eq!([9, 10].map(windows_until), [0, 1]);
    }
}
