//! Feeds the chosen files to the data set, and judges a torn AOF.

use std::io::Read;

use pcache_formats::aof::{self, Batch, Damage, Reader, starts_with_rdb};

use super::{Input, StartError, Startup};
use crate::disk::{Cursor, Disk, DiskFile, read_range};

/// What the files are loaded into. Errors are sentences that say where in the file, and why.
pub trait Dataset {
    /// Loads the RDB at the start of `source` and returns its size. In an AOF, expired keys must be kept,
    /// because later commands may have met them alive.
    fn load_rdb(&mut self, source: &mut dyn Read, in_aof: bool) -> Result<u64, String>;
    /// The commands of another file follow. They begin in database 0.
    fn begin_commands(&mut self);
    fn replay(&mut self, batch: &Batch<'_>) -> Result<(), String>;
}

pub(super) struct Tear {
    pub path: String,
    pub damage: Damage,
}

impl<D: Disk> Startup<D> {
    /// After an error the data set holds part of the data, and must not be served or saved.
    pub fn load(&mut self, dataset: &mut impl Dataset) -> Result<(), StartError> {
        for (index, input) in self.files.iter().enumerate() {
            let path = input.path.clone();
            let file = self.store.disk.open(&path)?;
            if !self.loads_aof() {
                let loaded = dataset.load_rdb(&mut Cursor { file: &file, offset: 0 }, false);
                loaded.map_err(|problem| StartError::Snapshot { path, problem })?;
            } else if let Some(damage) = load_part(&file, input, dataset)? {
                if let Some(objection) = self.objection_to_cutting(index, &damage) {
                    let problem = format!("{path} is damaged {damage}{objection}");
                    return Err(StartError::Aof { problem, repairable: Some(self.aof_path()) });
                }
                self.tear = Some(Tear { path, damage });
            }
        }
        Ok(())
    }

    fn objection_to_cutting(&self, index: usize, damage: &Damage) -> Option<&'static str> {
        let later = &self.files[index + 1..];
        // A base is synced before an increment is listed after it, so no crash explains a short one.
        let is_followed = later.iter().any(|file| file.size_bytes > 0 || self.files[index].is_base);
        if !damage.is_torn_tail() {
            Some("")
        } else if is_followed {
            Some(", and it is not the last part")
        } else {
            (!self.settings.aof_load_truncated).then_some(", and aof-load-truncated is no")
        }
    }
}

fn load_part(
    file: &impl DiskFile,
    input: &Input,
    dataset: &mut impl Dataset,
) -> Result<Option<Damage>, StartError> {
    let unusable =
        |problem| StartError::Aof { problem: format!("{}: {problem}", input.path), repairable: None };
    let mut offset = 0;
    if input.size_bytes == 0 && input.path.ends_with(".rdb") {
        return Err(unusable("the base is empty".to_owned()));
    }
    if starts_with_rdb(&read_range(file, 0, 1)?) {
        offset = dataset.load_rdb(&mut Cursor { file, offset }, true).map_err(unusable)?;
    }
    dataset.begin_commands();
    let mut reader = Reader::new(Cursor { file, offset }, offset);
    loop {
        match reader.next_batch() {
            Ok(Some(batch)) => dataset.replay(&batch).map_err(unusable)?,
            Ok(None) => return Ok(None),
            Err(aof::Error::Damage(damage)) => return Ok(Some(damage)),
            Err(aof::Error::Io(error)) => return Err(error.into()),
        }
    }
}
