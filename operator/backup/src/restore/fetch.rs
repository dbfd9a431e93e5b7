//! Turns each kind of source into local parts, cut where the source says.

use std::io;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::parts::Parts;
use super::{Source, Target};
use crate::archive::{Base, Timeline};
use crate::catalog::AOF_DIR;
use crate::progress::Reported;
use crate::repository::StoredFile;
use crate::store::{Store, if_found};
use crate::{Location, Reason, Repository, Result, catalog, scan};

/// A time this recent may be on its way into the archive.
const SHIPPING_DELAY: SignedDuration = SignedDuration::from_secs(20);

/// Returns a description of what was fetched.
pub(super) fn fetch(
    repository: Option<&Repository>,
    source: &Source,
    target: &Target,
    parts: &mut Parts<'_>,
) -> Result<String> {
    let required = || repository.ok_or_else(|| Reason::InvalidSettings.because("this source needs a store"));
    let description = match source {
        Source::Backup { name, rdb_only } => backup(required()?, name.as_deref(), *rdb_only, parts)?,
        Source::Time(time) => point_in_time(required()?, *time, parts)?,
        Source::EndOfArchive => end_of_archive(required()?, parts)?,
        Source::BeforeLastFlush => before_last_flush(repository, target, parts)?,
        Source::Files(path) => {
            files(&required()?.store, path, parts).map(|()| format!("the files at {path}"))?
        }
    };
    parts.finish()?;
    Ok(description)
}

fn stored_file(
    repository: &Repository,
    folder: &str,
    file: &StoredFile,
    parts: &mut Parts<'_>,
) -> Result<()> {
    parts.add(&file.name, file.size_bytes, |out, progress| {
        repository.read_file(folder, file, progress, |plain| Ok(io::copy(plain, out).map(drop)?))
    })
}

fn backup(
    repository: &Repository,
    name: Option<&str>,
    rdb_only: bool,
    parts: &mut Parts<'_>,
) -> Result<String> {
    let backup = repository.find(name)?;
    let folder = catalog::folder(&backup.id);
    if rdb_only || !backup.has_aof() {
        stored_file(repository, &folder, &backup.rdb, parts)?;
        return Ok(format!("the snapshot of backup {}", backup.id));
    }
    let listed = |what: &str, is_it: &dyn Fn(&str) -> bool| {
        let file = backup.aof.iter().find(|file| is_it(file.plain_name()));
        file.ok_or_else(|| Reason::Damaged.because(format!("the record of {folder} does not list {what}")))
    };
    let manifest =
        repository.read_file(&folder, listed("a manifest", &scan::is_manifest)?, &(), scan::manifest)?;
    for part in manifest.parts() {
        let name = format!("{AOF_DIR}/{}", part.name);
        stored_file(repository, &folder, listed(&name, &|listed| listed == name)?, parts)?;
    }
    Ok(format!("the AOF of backup {}", backup.id))
}

/// Files that we did not write have no checksum beyond their own.
fn files(store: &Store, path: &str, parts: &mut Parts<'_>) -> Result<()> {
    let mut add = |path: &str| {
        let download = store.download(path)?;
        parts.add(path, download.size_bytes, |out, progress| {
            Ok(io::copy(&mut Reported(download, progress), out).map(drop)?)
        })
    };
    let path = if path == "." { "" } else { path.trim_start_matches("./").trim_matches('/') };
    let file = if path.is_empty() { None } else { if_found(store.download(path))? };
    let manifest_path = match file.map(|download| download.size_bytes) {
        Some(_) if scan::is_manifest(path) => path.to_owned(),
        Some(1..) => return add(path),
        // Some stores show a folder as an empty object.
        Some(0) | None => find_manifest(store, path)?,
    };
    let manifest =
        scan::manifest(&mut store.download(&manifest_path)?).map_err(|error| error.at(&manifest_path))?;
    let folder = manifest_path.rsplit_once('/').map_or("", |(folder, _)| folder);
    manifest.parts().try_for_each(|part| add(format!("{folder}/{}", part.name).trim_start_matches('/')))
}

fn find_manifest(store: &Store, folder: &str) -> Result<String> {
    let mut names: Vec<String> = store.files(folder)?.into_iter().map(|entry| entry.name).collect();
    if names.is_empty() {
        return Err(Reason::NotFound.because(format!("'{folder}' in the store is missing or empty")));
    }
    names.retain(|name| scan::is_manifest(name) && !name.starts_with("temp-"));
    match &names[..] {
        [name] => Ok(format!("{folder}/{name}")),
        [] => Err(Reason::NotFound
            .because(format!("'{folder}' in the store has no manifest: name a snapshot, an AOF file, or the folder that holds an AOF's parts"))),
        _ => {
            Err(Reason::InvalidSettings
                .because(format!("'{folder}' has several manifests; name one of {names:?}")))
        }
    }
}

/// Fetches a base and the increments from it up to `end`, or up to the deadline if that comes first.
fn archived(
    repository: &Repository,
    timeline: &Timeline,
    base: &Base,
    end: u64,
    parts: &mut Parts<'_>,
) -> Result<()> {
    if let Some(file) = &base.file {
        stored_file(repository, &timeline.folder(base.increment), file, parts)?;
    }
    for increment in base.increment..end {
        let size_bytes = repository.increment_bytes(timeline, increment)?;
        parts.add(&format!("increment {increment}"), size_bytes, |out, progress| {
            repository.read_increment(timeline, increment, size_bytes, progress, out)
        })?;
        if let Some(place) = parts.marks.past_deadline {
            return parts.cut(place);
        }
    }
    Ok(())
}

fn point_in_time(repository: &Repository, time: Timestamp, parts: &mut Parts<'_>) -> Result<String> {
    let time = Timestamp::from_second(time.as_second()).expect("a valid time lies in a valid second");
    loop {
        for timeline in repository.timelines()?.iter().rev().filter(|timeline| time <= timeline.until) {
            if let Some(base) = repository.bases(timeline)?.iter().rfind(|base| base.time <= time) {
                parts.marks.deadline = Some(time);
                archived(repository, timeline, base, timeline.increment + 1, parts)?;
                return Ok(format!("the archive as of {time}"));
            }
        }
        if Timestamp::now().duration_since(time).abs() > SHIPPING_DELAY {
            break;
        }
        parts.progress.begin("waiting for the archive to reach that time", None);
        std::thread::sleep(Duration::from_secs(1));
    }
    let windows: Vec<_> =
        repository.windows()?.iter().map(|w| format!("{} to {}", w.from, w.until)).collect();
    let covered = if windows.is_empty() { "nothing".to_owned() } else { windows.join(" and ") };
    Err(Reason::OutsideWindow.because(format!("{time} cannot be restored: the archive covers {covered}")))
}

fn end_of_archive(repository: &Repository, parts: &mut Parts<'_>) -> Result<String> {
    let timelines = repository.timelines()?;
    require_newest_readable(repository, timelines.last())?;
    for timeline in timelines.iter().rev() {
        if let Some(base) = repository.bases(timeline)?.last() {
            archived(repository, timeline, base, timeline.increment + 1, parts)?;
            return Ok(format!("the archive to its end, {}", timeline.until));
        }
        let Timeline { id, until, .. } = timeline;
        parts.warnings.push(format!("timeline {id} goes on to {until}, but has no base and was left out"));
    }
    Err(Reason::NotFound.because("the store has no archive"))
}

/// An older timeline must not pass for the newest because that one is unreadable.
fn require_newest_readable(repository: &Repository, newest: Option<&Timeline>) -> Result<()> {
    match repository.unreadable_timelines()?.pop() {
        Some((id, cause)) if newest.is_none_or(|newest| id > newest.id) => Err(cause),
        _ => Ok(()),
    }
}

fn before_last_flush(
    repository: Option<&Repository>,
    target: &Target,
    parts: &mut Parts<'_>,
) -> Result<String> {
    // The directory's own AOF comes first: the flush may be too recent for the archive.
    let manifest = format!("{}/{}.manifest", target.appenddirname, target.appendfilename);
    if target.dir.join(&manifest).exists() {
        let own = Location { url: format!("file://{}", target.dir.display()), ..Location::default() };
        files(&Store::open(&own)?, &manifest, parts)?;
        if let Some(description) = cut_at_flush("the server's AOF", parts)? {
            return Ok(description);
        }
    }
    if let Some(repository) = repository {
        let timelines = repository.timelines()?;
        require_newest_readable(repository, timelines.last())?;
        for timeline in timelines.iter().rev() {
            let mut end = timeline.increment + 1;
            for base in repository.bases(timeline)?.iter().rev() {
                archived(repository, timeline, base, std::mem::replace(&mut end, base.increment), parts)?;
                if let Some(description) = cut_at_flush("the archive", parts)? {
                    if Some(timeline) != timelines.last() {
                        let gap =
                            format!("a later flush may lie in the archive's gap after {}", timeline.until);
                        parts.warnings.push(gap);
                    }
                    return Ok(description);
                }
            }
        }
    }
    Err(Reason::NotFound.because(
        "no FLUSHALL or FLUSHDB is in the server's AOF or in an archive; a rewrite removes it from the AOF, so \
         restore a backup instead",
    ))
}

/// Without a flush, empties `parts` for the next place to look.
fn cut_at_flush(origin: &str, parts: &mut Parts<'_>) -> Result<Option<String>> {
    let Some((place, time)) = parts.marks.last_flush else { return parts.clear().map(|()| None) };
    parts.cut(place)?;
    let when = time.map(|time| format!(" at {time}")).unwrap_or_default();
    Ok(Some(format!("{origin} before the flush{when}")))
}
