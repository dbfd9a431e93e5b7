//! The segments that an increment is stored in: adding, joining and merging them.
//!
//! A quiet server gains a tiny segment every round and may not rewrite for months, so small ones are merged.
//! Segments may overlap, and then hold the same bytes: during a merge, or if two archivers ran side by side.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::Timeline;
use crate::repository::StoredFile;
use crate::store::if_found;
use crate::{Progress, Reason, Repository, Result};

pub(super) const SEGMENT_BYTES: u64 = 8 << 20;
/// Fewer segments than this are not worth storing again as one.
const MIN_MERGED: usize = 32;

struct Segment {
    offset: u64,
    file: StoredFile,
}

impl Repository {
    pub(super) fn append(&self, timeline: &mut Timeline, bytes: &[u8]) -> Result<()> {
        self.write_segment(&timeline.log_folder(timeline.increment), timeline.size_bytes, bytes)?;
        timeline.size_bytes += bytes.len() as u64;
        Ok(())
    }

    /// Joins the segments that hold an increment's first `size_bytes`.
    pub(crate) fn read_increment(
        &self,
        timeline: &Timeline,
        increment: u64,
        size_bytes: u64,
        progress: &dyn Progress,
        out: &mut dyn Write,
    ) -> Result<()> {
        let folder = timeline.log_folder(increment);
        let (mut position, mut stopped_at) = (0, None);
        // A segment that has gone since the listing was merged, and the next listing shows into what.
        while position < size_bytes {
            for segment in self.segments(&folder)? {
                if segment.offset > position || position == size_bytes {
                    break;
                }
                let bytes = self.read_segment(&folder, &segment, position..size_bytes, progress);
                let bytes = if_found(bytes)?.unwrap_or_default();
                out.write_all(&bytes)?;
                position += bytes.len() as u64;
            }
            if stopped_at.replace(position) == Some(position) {
                return Err(Reason::NotFound
                    .because(format!("{folder}: the segment at offset {position} is missing")));
            }
        }
        Ok(())
    }

    /// Merges the small committed segments of the timeline's last increment.
    pub(super) fn merge_segments(&self, timeline: &Timeline) -> Result<()> {
        let folder = timeline.log_folder(timeline.increment);
        let mut segments = self.segments(&folder)?;
        segments.retain(|segment| segment.offset < timeline.size_bytes);
        let mut rest = &segments[..];
        while !rest.is_empty() {
            let mut total_bytes = 0;
            let fitting = rest.iter().take_while(|segment| {
                total_bytes += segment.file.size_bytes;
                total_bytes <= SEGMENT_BYTES
            });
            let (run, later) = rest.split_at(fitting.count().max(1));
            if run.len() >= MIN_MERGED {
                self.merge(&folder, run)?;
            }
            rest = later;
        }
        Ok(())
    }

    /// Removes what was shipped to the last increment but never committed.
    pub(super) fn drop_uncommitted_segments(&self, timeline: &Timeline) -> Result<()> {
        let folder = timeline.log_folder(timeline.increment);
        let segments = self.segments(&folder)?;
        self.drop_segments(&folder, segments.iter().filter(|segment| segment.offset >= timeline.size_bytes))
    }

    fn merge(&self, folder: &str, run: &[Segment]) -> Result<()> {
        let (start, mut bytes, mut count) = (run[0].offset, Vec::new(), 0);
        for segment in run {
            let position = start + bytes.len() as u64;
            // An earlier segment reaches over the hole, or else a restore reports it.
            if segment.offset > position {
                break;
            }
            bytes.extend(self.read_segment(folder, segment, position..u64::MAX, &())?);
            count += 1;
        }
        let merged = self.write_segment(folder, start, &bytes)?;
        self.read_file(folder, &merged, &(), |_| Ok(()))?;
        // After an interrupted merge, the same bytes are already there under the same name.
        self.drop_segments(folder, run[..count].iter().filter(|segment| segment.file.name != merged.name))
    }

    fn write_segment(&self, folder: &str, offset: u64, bytes: &[u8]) -> Result<StoredFile> {
        self.write_named_by_checksum(folder, bytes, |sha256| format!("{offset:016}-{sha256}.aof"))
    }

    /// As much of `wanted` as the segment holds. It must not begin later.
    fn read_segment(
        &self,
        folder: &str,
        segment: &Segment,
        wanted: Range<u64>,
        progress: &dyn Progress,
    ) -> Result<Vec<u8>> {
        self.read_file(folder, &segment.file, progress, |plain| {
            io::copy(&mut Read::take(&mut *plain, wanted.start - segment.offset), &mut io::sink())?;
            let mut bytes = Vec::new();
            Read::take(plain, SEGMENT_BYTES.min(wanted.end - wanted.start)).read_to_end(&mut bytes)?;
            Ok(bytes)
        })
    }

    fn drop_segments<'a>(&self, folder: &str, mut segments: impl Iterator<Item = &'a Segment>) -> Result<()> {
        segments.try_for_each(|segment| self.store.delete(&format!("{folder}/{}", segment.file.name)))
    }

    /// In order of offset.
    fn segments(&self, folder: &str) -> Result<Vec<Segment>> {
        let segments = self.store.files(folder)?.into_iter().filter_map(|entry| {
            let (offset, sha256) = entry.name.split_once('.')?.0.split_once('-')?;
            let (offset, sha256) = (offset.parse().ok()?, sha256.to_owned());
            Some(Segment {
                offset,
                file: StoredFile { name: entry.name, size_bytes: entry.size_bytes, sha256 },
            })
        });
        Ok(segments.collect())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::PathBuf;
    use std::sync::Once;

    use jiff::Timestamp;
    use tempfile::TempDir;

    use super::*;
    use crate::Location;

    /// A timeline with 40 committed segments of ten bytes, and one that is not committed.
    struct Trickle {
        home: TempDir,
        repository: Repository,
        timeline: Timeline,
        bytes: Vec<u8>,
    }

    impl Trickle {
        fn new() -> Self {
            let home = tempfile::tempdir().unwrap();
            let location = Location { url: home.path().display().to_string(), ..Location::default() };
            let repository = Repository::open(&location, None).unwrap();
            let mut timeline = Timeline::begin("us", Timestamp::UNIX_EPOCH, 1);
            let bytes: Vec<u8> = (0..40).flat_map(|number| format!("{number:010}").into_bytes()).collect();
            bytes.chunks(10).for_each(|chunk| repository.append(&mut timeline, chunk).unwrap());
            repository.append(&mut timeline.clone(), b"uncommitted").unwrap();
            Self { home, repository, timeline, bytes }
        }

        fn files(&self) -> Vec<PathBuf> {
            let folder = fs::read_dir(self.home.path().join(self.timeline.log_folder(1))).unwrap();
            let mut files: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
            files.sort();
            files
        }

        fn merge(&self) -> Result<()> {
            self.repository.merge_segments(&self.timeline)
        }

        fn read(&self, progress: &dyn Progress) -> Vec<u8> {
            let mut out = Vec::new();
            self.repository.read_increment(&self.timeline, 1, 400, progress, &mut out).unwrap();
            out
        }
    }

    #[test]
    fn committed_segments_become_one_even_after_an_interrupted_merge() {
        for was_interrupted in [false, true] {
            let trickle = Trickle::new();
            if was_interrupted {
                trickle.repository.write_segment(&trickle.timeline.log_folder(1), 0, &trickle.bytes).unwrap();
                fs::remove_file(&trickle.files()[5]).unwrap();
            }
            trickle.merge().unwrap();
            let stored: Vec<_> = trickle.files().iter().map(|file| fs::read(file).unwrap()).collect();
            assert_eq!(stored, [&trickle.bytes[..], b"uncommitted"]);
        }
    }

    #[test]
    fn a_restore_goes_on_through_a_merge() {
        struct MergeMidway<'a>(&'a Trickle, Once);
        impl Progress for MergeMidway<'_> {
            fn begin(&self, _: &str, _: Option<u64>) {}
            fn advance(&self, _: u64) {
                self.1.call_once(|| self.0.merge().unwrap());
            }
        }
        let trickle = Trickle::new();
        assert_eq!(trickle.read(&MergeMidway(&trickle, Once::new())), trickle.bytes);
        assert_eq!(trickle.files().len(), 2);
    }

    #[test]
    fn a_changed_segment_gets_no_fresh_checksum() {
        let trickle = Trickle::new();
        let before = trickle.files();
        fs::write(&before[7], "0000000008").unwrap();
        assert_eq!(trickle.merge().unwrap_err().reason, Reason::ChecksumDiffers);
        assert_eq!(trickle.files(), before);
    }
}
