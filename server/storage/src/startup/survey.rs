//! What a data directory holds. Changes nothing.

use std::io;

use pcache_formats::manifest::{self, Manifest, Part};

use super::decide::{Aof, Snapshot};
use crate::disk::{Disk, if_present, read_range};
use crate::names::Names;
use crate::notes::{End, Fingerprint, Notes};

pub(super) struct Survey {
    pub snapshot: Option<Fingerprint>,
    pub layout: Layout,
    pub notes: Option<Notes>,
}

pub(super) enum Layout {
    Absent,
    MultiPart(Manifest),
    /// One file in the data directory, as before Redis 7.
    SingleFile,
    /// It matters only if the AOF is the thing to load.
    Unusable(String),
}

impl Survey {
    pub fn take(disk: &impl Disk, names: &Names) -> io::Result<Self> {
        let snapshot = Fingerprint::at(disk, &names.snapshot)?;
        let mut notes = Notes::read(disk, names, snapshot)?;
        let layout = layout(disk, names, notes.as_ref())?;
        match (&layout, &mut notes) {
            (Layout::MultiPart(manifest), Some(notes)) => notes.reconcile(End::of(disk, names, manifest)?),
            (Layout::Absent | Layout::SingleFile, notes) => *notes = None,
            _ => {}
        }
        Ok(Self { snapshot, layout, notes })
    }

    pub fn facts(&self) -> (Snapshot, Aof) {
        let snapshot = match self.notes.as_ref().and_then(|notes| notes.known(self.snapshot)) {
            _ if self.snapshot.is_none() => Snapshot::Absent,
            None => Snapshot::PutInPlace,
            Some(known) if known.after_stop => Snapshot::Newer,
            Some(_) => Snapshot::Older,
        };
        let aof = match (&self.layout, &self.notes) {
            (Layout::Absent, _) => Aof::Absent,
            (_, None) => Aof::Foreign,
            (_, Some(notes)) if notes.stopped.is_some() => Aof::Stopped { superseded: notes.superseded },
            (_, Some(notes)) => Aof::Live { enabled_live: notes.enabled_live },
        };
        (snapshot, aof)
    }
}

/// The manifest that a single-file AOF gets when it is moved into the AOF directory.
pub(super) fn upgraded_manifest(names: &Names) -> Manifest {
    Manifest { base: Some(Part { name: names.aof.clone(), seq: 1 }), ..Manifest::default() }
}

fn layout(disk: &impl Disk, names: &Names, notes: Option<&Notes>) -> io::Result<Layout> {
    let path = names.manifest();
    let present = if_present(disk.list(&names.aof_dir))?.unwrap_or_default();
    let has_single_file = if_present(disk.open(&names.aof))?.is_some();
    let Some(file) = if_present(disk.open(&path))? else {
        let was_never_committed = notes.is_some_and(|notes| notes.stopped == Some(End::default()));
        return Ok(match present.iter().find(|name| names.is_part(name)) {
            Some(part) if !was_never_committed => {
                Layout::Unusable(format!("{path} is missing, but {part} is there"))
            }
            _ if has_single_file => Layout::SingleFile,
            _ => Layout::Absent,
        });
    };
    let manifest = match Manifest::parse(&read_range(&file, 0, manifest::MAX_BYTES + 1)?) {
        Ok(manifest) => manifest,
        Err(error) => return Ok(Layout::Unusable(format!("{path} is damaged: {error}"))),
    };
    let missing = manifest.parts().find(|part| !present.contains(&part.name)).cloned();
    Ok(match missing {
        None => Layout::MultiPart(manifest),
        Some(_) if has_single_file && manifest == upgraded_manifest(names) => Layout::SingleFile,
        Some(part) => Layout::Unusable(format!("{path} lists {}, which is missing", part.name)),
    })
}
