//! Starting from a data directory: survey it, decide, load, and only then change it.
//!
//! Until [`Startup::finish`] no file is touched. Whatever that cuts or replaces is first set aside.

mod decide;
mod load;
mod survey;

use std::io::{self, Write};

use pcache_formats::manifest::Manifest;

pub use decide::Settings;
use decide::{Plan, Source, decide};
pub use load::Dataset;
use load::Tear;
use survey::{Layout, Survey, upgraded_manifest};

use crate::disk::{Disk, DiskFile, discard, if_present, join};
use crate::increment::Increment;
use crate::names::Names;
use crate::notes::{End, KnownSnapshot, Notes};
use crate::repair::cut_torn_tail;
use crate::rewrite::BaseFormat;
use crate::store::Store;

/// Paths are relative to the data directory.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot load {path}: {problem}")]
    Snapshot { path: String, problem: String },
    /// `repairable` names the file to pass to `pcache check-aof --fix`, if that would help.
    #[error("cannot load the AOF: {problem}")]
    Aof { problem: String, repairable: Option<String> },
}

pub struct Startup<D: Disk> {
    store: Store<D>,
    settings: Settings,
    survey: Survey,
    plan: Plan,
    /// The files to load, in order.
    files: Vec<Input>,
    tear: Option<Tear>,
}

struct Input {
    path: String,
    size_bytes: u64,
    is_base: bool,
}

impl<D: Disk> Startup<D> {
    pub fn new(disk: D, names: Names, settings: Settings) -> Result<Self, StartError> {
        let survey = Survey::take(&disk, &names)?;
        let (snapshot, aof) = survey.facts();
        let plan = decide(snapshot, aof, settings);
        let paths = match (plan.source, &survey.layout) {
            (Source::Snapshot, _) => vec![(names.snapshot.clone(), false)],
            (Source::Nothing, _) | (Source::Aof, Layout::Absent) => Vec::new(),
            (Source::Aof, Layout::SingleFile) => vec![(names.aof.clone(), true)],
            (Source::Aof, Layout::MultiPart(manifest)) => parts(&names, manifest),
            (Source::Aof, Layout::Unusable(problem)) => {
                return Err(StartError::Aof { problem: problem.clone(), repairable: None });
            }
        };
        let files = measure(&disk, paths)?;
        Ok(Self { store: Store::new(disk, names), settings, survey, plan, files, tear: None })
    }

    /// A sentence for the log: what is loaded, and why.
    pub fn explanation(&self) -> String {
        let reason = self.plan.reason;
        match self.plan.source {
            Source::Nothing => format!("Starting empty: {reason}"),
            Source::Snapshot => format!("Loading the snapshot {}: {reason}", self.store.names.snapshot),
            Source::Aof => format!("Loading the AOF {}: {reason}", self.aof_path()),
        }
    }

    pub fn size_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size_bytes).sum()
    }

    pub fn loads_aof(&self) -> bool {
        self.plan.source == Source::Aof
    }

    /// Whether the AOF will be on. It can be even with `appendonly no`.
    pub fn aof_on(&self) -> bool {
        self.plan.aof_on
    }

    fn aof_path(&self) -> String {
        match self.survey.layout {
            Layout::SingleFile => self.store.names.aof.clone(),
            _ => self.store.names.manifest(),
        }
    }

    /// After `load`, makes the directory ready for writing, and tells `report` of each change that a
    /// person should know about. `write_base` is called if an AOF has to be built.
    pub fn finish(
        mut self,
        unix_seconds: i64,
        format: BaseFormat,
        write_base: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        mut report: impl FnMut(String),
    ) -> io::Result<Store<D>> {
        self.remove_temporary_files(&mut report)?;
        if let Some(Tear { path, damage }) = &self.tear {
            let fate = cut_torn_tail(&self.store.disk, path, damage.intact_bytes, unix_seconds)?;
            report(format!("{path} was torn {damage}. Loaded the part before; the rest {fate}"));
        }
        if self.plan.set_aof_aside {
            for kept in self.store.set_aof_aside(unix_seconds)? {
                report(format!("The AOF was not loaded, and is kept as {kept}"));
            }
        } else if self.loads_aof() {
            self.resume_aof(&mut report)?;
        } else {
            self.leave_aof(unix_seconds);
        }
        let mut store = self.store;
        if self.plan.aof_on && store.tail.is_none() {
            let temporary = Names::temporary_base(0);
            store.begin_rewrite()?;
            store.write_temporary(&temporary, write_base)?;
            store.commit_base(&temporary, format, false)?;
            report(format!("Built a new AOF in {}", store.names.aof_dir));
        }
        Ok(store)
    }

    fn remove_temporary_files(&self, report: &mut impl FnMut(String)) -> io::Result<()> {
        let Store { disk, names, .. } = &self.store;
        for dir in ["", &names.aof_dir] {
            let paths = if_present(disk.list(dir))?.into_iter().flatten().map(|name| join(dir, &name));
            for path in paths.filter(|path| names.is_temporary(path)) {
                discard(disk, &path);
                report(format!("Removed the temporary file {path}"));
            }
        }
        Ok(())
    }

    /// Remembers an AOF that was not loaded, for the day that a new one replaces it.
    fn leave_aof(&mut self, unix_seconds: i64) {
        let store = &mut self.store;
        store.notes = self.survey.notes.take();
        match &self.survey.layout {
            Layout::Absent => {}
            Layout::MultiPart(manifest) if self.plan.source == Source::Snapshot => {
                store.manifest = manifest.clone()
            }
            _ => store.unloaded_since = Some(unix_seconds),
        }
    }

    fn resume_aof(&mut self, report: &mut impl FnMut(String)) -> io::Result<()> {
        let store = &mut self.store;
        if let Layout::MultiPart(manifest) = &self.survey.layout {
            store.manifest = manifest.clone();
        } else {
            store.upgrade_single_file()?;
            report(format!("Moved {} into {}", store.names.aof, store.names.aof_dir));
        }
        // A killed server may have left any of this unsynced, and what follows builds on it.
        let files = measure(&store.disk, parts(&store.names, &store.manifest))?;
        files.iter().try_for_each(|file| store.disk.open(&file.path)?.sync())?;
        store.disk.sync_dir(&store.names.aof_dir)?;
        store.disk.sync_dir("")?;
        store.delete_history();

        store.base_bytes = files.iter().map(|file| file.size_bytes).sum();
        store.closed_bytes = store.base_bytes;
        match files.last() {
            _ if !self.plan.aof_on => {}
            Some(last) if !last.is_base => {
                store.tail =
                    Some(Increment::new(store.disk.open_for_writing(&last.path)?, last.size_bytes, 0));
                store.closed_bytes -= last.size_bytes;
            }
            _ => store.add_increment()?,
        }

        let came_with_it =
            self.survey.snapshot.map(|fingerprint| KnownSnapshot { fingerprint, after_stop: false });
        let adopted = Notes { snapshots: Vec::from_iter(came_with_it), ..Notes::default() };
        let mut notes = self.survey.notes.take().unwrap_or(adopted);
        let end = End::of(&store.disk, &store.names, &store.manifest)?;
        notes.set_stopped((!self.plan.aof_on).then_some(end));
        notes.enabled_live &= !self.settings.appendonly;
        store.notes = Some(notes);
        // A full disk must not stop the start. No snapshot is put in place before the notes are written,
        // so until then the same choice would be made again.
        if let Err(error) = store.write_notes() {
            report(format!("Will update the AOF's notes later: {error}"));
        }
        Ok(())
    }
}

impl<D: Disk> Store<D> {
    /// In Redis's order, so that either server can finish an upgrade that the other began.
    fn upgrade_single_file(&mut self) -> io::Result<()> {
        self.prepare_aof_dir()?;
        if_present(self.disk.remove(&self.names.notes()))?;
        self.put_manifest(upgraded_manifest(&self.names))?;
        self.disk.sync_dir(&self.names.aof_dir)?;
        self.disk.rename(&self.names.aof, &self.names.in_aof_dir(&self.names.aof))
    }
}

fn parts(names: &Names, manifest: &Manifest) -> Vec<(String, bool)> {
    manifest
        .parts()
        .map(|part| (names.in_aof_dir(&part.name), Some(part) == manifest.base.as_ref()))
        .collect()
}

fn measure(disk: &impl Disk, paths: Vec<(String, bool)>) -> io::Result<Vec<Input>> {
    let measured = |(path, is_base): (String, bool)| {
        let size_bytes = disk.open(&path)?.stat()?.size_bytes;
        Ok(Input { path, size_bytes, is_base })
    };
    paths.into_iter().map(measured).collect()
}
