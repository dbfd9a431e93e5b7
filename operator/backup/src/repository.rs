//! Files and records in a store. Every file is checksummed as stored, and no read succeeds without the check.

use std::io::{self, Read, Write};
use std::path::Path;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::checksum::{Hashed, sha256};
use crate::encryption::{self, Keys};
use crate::progress::Reported;
use crate::store::{Store, if_found};
use crate::{Location, Progress, Reason, Result};

/// The version of the stored form. It rises only if an older release would misread what a newer one wrote.
const FORMAT: u64 = 1;
const MAX_RECORD_BYTES: u64 = 16 << 20;

/// The backups and the archive of one cache.
pub struct Repository {
    pub(crate) store: Store,
    keys: Option<Keys>,
}

/// A file as it is stored: after encryption, if any.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StoredFile {
    pub name: String,
    pub size_bytes: u64,
    pub sha256: String,
}

impl StoredFile {
    pub fn is_encrypted(&self) -> bool {
        self.name.ends_with(encryption::SUFFIX)
    }

    pub fn plain_name(&self) -> &str {
        self.name.strip_suffix(encryption::SUFFIX).unwrap_or(&self.name)
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u64,
    #[serde(flatten)]
    record: T,
}

impl Repository {
    /// `key_file` holds age identities. With it, new files are encrypted.
    pub fn open(location: &Location, key_file: Option<&Path>) -> Result<Self> {
        Ok(Self { keys: key_file.map(Keys::open).transpose()?, store: Store::open(location)? })
    }

    /// Like [`Self::open`], but makes the folder if the location is one.
    pub fn create(location: &Location, key_file: Option<&Path>) -> Result<Self> {
        Ok(Self { keys: key_file.map(Keys::open).transpose()?, store: Store::create(location)? })
    }

    pub(crate) fn write_file(
        &self,
        folder: &str,
        name: &str,
        expected_bytes: u64,
        plain: &mut dyn Read,
    ) -> Result<StoredFile> {
        let name = self.stored_name(name);
        let mut upload = Hashed::new(self.store.upload(&format!("{folder}/{name}"), expected_bytes)?);
        self.encode(plain, &mut upload)?;
        let (upload, size_bytes, sha256) = upload.finish();
        upload.finish()?;
        Ok(StoredFile { name, size_bytes, sha256 })
    }

    /// Writes a small file whose name holds its checksum, so that it needs no record.
    pub(crate) fn write_named_by_checksum(
        &self,
        folder: &str,
        mut plain: &[u8],
        name_for: impl FnOnce(&str) -> String,
    ) -> Result<StoredFile> {
        let mut stored = Vec::with_capacity(plain.len());
        self.encode(&mut plain, &mut stored)?;
        let (size_bytes, sha256) = (stored.len() as u64, sha256(&stored));
        let name = self.stored_name(&name_for(&sha256));
        self.store.put(&format!("{folder}/{name}"), stored)?;
        Ok(StoredFile { name, size_bytes, sha256 })
    }

    /// Gives `consume` the file's plain contents, and fails if the file is not what was written.
    pub(crate) fn read_file<T>(
        &self,
        folder: &str,
        file: &StoredFile,
        progress: &dyn Progress,
        consume: impl FnOnce(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        let path = format!("{folder}/{}", file.name);
        let mut stored = Hashed::new(Reported(self.store.download(&path)?, progress));
        let read = || {
            let outcome = match (file.is_encrypted(), &self.keys) {
                (false, _) => consume(&mut stored),
                (true, Some(keys)) => keys.decrypt(&mut stored).and_then(|mut plain| consume(&mut plain)),
                (true, None) => return Err(Reason::WrongKey.because("it is encrypted, and no key was given")),
            };
            // If it does not parse or decrypt, the checksum tells whether the store or the source is to blame.
            if outcome
                .as_ref()
                .is_err_and(|error| ![Reason::Damaged, Reason::WrongKey].contains(&error.reason))
            {
                return outcome;
            }
            io::copy(&mut stored, &mut io::sink())?;
            let (_, size_bytes, sha256) = stored.finish();
            if (size_bytes, &sha256) != (file.size_bytes, &file.sha256) {
                return Err(Reason::ChecksumDiffers.because(format!(
                    "the stored copy has changed: it is {size_bytes} bytes with checksum {sha256}, not {} bytes \
                     with checksum {}",
                    file.size_bytes, file.sha256
                )));
            }
            outcome
        };
        read().map_err(|error| error.at(path))
    }

    pub(crate) fn write_record(&self, path: &str, record: &impl Serialize) -> Result<()> {
        let mut json =
            serde_json::to_vec_pretty(&Versioned { format: FORMAT, record }).expect("records are plain data");
        json.push(b'\n');
        self.store.put(path, json)
    }

    pub(crate) fn read_record<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let Some(download) = if_found(self.store.download(path))? else { return Ok(None) };
        let mut json = Vec::new();
        download.take(MAX_RECORD_BYTES).read_to_end(&mut json)?;
        let damaged = |error| Reason::Damaged.because(format!("{path}: {error}"));
        let Versioned::<serde_json::Value> { format, record } =
            serde_json::from_slice(&json).map_err(damaged)?;
        if format != FORMAT {
            return Err(Reason::Damaged.because(format!("{path} has format {format}, from a newer release")));
        }
        serde_json::from_value(record).map(Some).map_err(damaged)
    }

    fn stored_name(&self, name: &str) -> String {
        format!("{name}{}", if self.keys.is_some() { encryption::SUFFIX } else { "" })
    }

    fn encode(&self, plain: &mut dyn Read, mut out: impl Write) -> Result<()> {
        match &self.keys {
            Some(keys) => keys.encrypt(plain, out),
            None => Ok(io::copy(plain, &mut out).map(drop)?),
        }
    }
}

/// A folder name that sorts by time, and that two writers will not both choose.
pub(crate) fn new_id(now: Timestamp) -> String {
    format!("{}-{:06x}", now.strftime("%Y%m%dT%H%M%SZ"), fastrand::u32(..1 << 24))
}
