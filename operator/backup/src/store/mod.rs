//! A blocking view of a volume or a bucket. Paths are relative to the store's address, with `/` between parts.

mod location;
mod transfer;

use std::io;
use std::path::PathBuf;

use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

pub use location::Location;
pub(crate) use transfer::{Download, Upload};

use crate::{Reason, Result};

pub(crate) struct Store {
    client: Box<dyn ObjectStore>,
    folder: Option<PathBuf>,
    /// Its one thread sends a part of an upload while the caller prepares the next.
    runtime: Runtime,
}

pub(crate) struct Entry {
    pub name: String,
    pub size_bytes: u64,
}

fn parse(path: &str) -> Result<Path> {
    Path::parse(path).map_err(|error| Reason::InvalidSettings.because(error))
}

/// Makes the absence of an object an ordinary outcome.
pub(crate) fn if_found<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.reason == Reason::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Store {
    pub fn open(location: &Location) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self { client: location.client()?, folder: location.folder()?, runtime })
    }

    pub fn create(location: &Location) -> Result<Self> {
        if let Some(folder) = location.folder()? {
            let failed = |error| format!("cannot create {}: {error}", folder.display());
            std::fs::create_dir_all(&folder).map_err(|error| Reason::StoreFailed.because(failed(error)))?;
        }
        Self::open(location)
    }

    pub fn is_local(&self) -> bool {
        self.folder.is_some()
    }

    pub fn put(&self, path: &str, contents: Vec<u8>) -> Result<()> {
        self.runtime.block_on(self.client.put(&parse(path)?, contents.into()))?;
        Ok(())
    }

    /// The object appears only once the upload is finished.
    pub fn upload(&self, path: &str, expected_bytes: u64) -> Result<Upload<'_>> {
        Ok(Upload::new(self, parse(path)?, expected_bytes))
    }

    pub fn download(&self, path: &str) -> Result<Download<'_>> {
        match self.runtime.block_on(self.client.get(&parse(path)?)) {
            Err(object_store::Error::NotFound { .. }) => {
                Err(Reason::NotFound.because(format!("{path} is missing")))
            }
            response => Ok(Download::new(self, response?)),
        }
    }

    /// The names of the folders directly in `path`, in order.
    pub fn folders(&self, path: &str) -> Result<Vec<String>> {
        let listing = self.runtime.block_on(self.client.list_with_delimiter(Some(&parse(path)?)))?;
        let mut names: Vec<_> =
            listing.common_prefixes.iter().filter_map(Path::filename).map(str::to_owned).collect();
        names.sort();
        Ok(names)
    }

    /// The objects directly in `path`, in order.
    pub fn files(&self, path: &str) -> Result<Vec<Entry>> {
        let listing = self.runtime.block_on(self.client.list_with_delimiter(Some(&parse(path)?)))?;
        let entries = listing.objects.iter().filter_map(|object| {
            Some(Entry { name: object.location.filename()?.to_owned(), size_bytes: object.size })
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    pub fn delete(&self, path: &str) -> Result<()> {
        if_found(self.runtime.block_on(self.client.delete(&parse(path)?)).map_err(Into::into)).map(drop)
    }

    pub fn delete_folder(&self, path: &str) -> Result<()> {
        let prefix = parse(path)?;
        // On a volume, an interrupted upload leaves a file that listings hide.
        if let Some(folder) = &self.folder {
            return match std::fs::remove_dir_all(folder.join(path)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    Err(Reason::StoreFailed.because(format!("cannot remove {path}: {error}")))
                }
                _ => Ok(()),
            };
        }
        self.runtime.block_on(async {
            let paths = self.client.list(Some(&prefix)).map_ok(|object| object.location).boxed();
            Ok(self.client.delete_stream(paths).try_for_each(async |_| Ok(())).await?)
        })
    }
}
