//! The file that takes new writes.
//!
//! Bytes go to an explicit position, so a failed write can be repeated and nothing appears twice. A
//! failed fsync is final: the kernel may have dropped the pages and would call the next fsync a success.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use crate::disk::DiskFile;

/// Room is reserved ahead of the writes, so that a full disk shows while those in flight still fit.
const MIN_MARGIN_BYTES: u64 = 16 * 1024;
const MAX_MARGIN_BYTES: u64 = 8 << 20;
const MARGIN_BATCHES: u64 = 4;

/// Why new writes must be refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Everything so far is written, but little more would fit. Cured by room and a retry.
    Full(String),
    /// Some bytes are waiting to be written. Cured by a retry or a rewrite.
    Write(String),
    /// The file may have holes. Cured only by a rewrite.
    Sync(String),
}

impl Fault {
    pub fn message(&self) -> &str {
        let (Self::Full(message) | Self::Write(message) | Self::Sync(message)) = self;
        message
    }
}

pub(crate) struct Increment<F> {
    shared: Arc<Shared<F>>,
    pub size_bytes: u64,
    /// `size_bytes` for readers on other threads, who must not see a write that may yet be taken back.
    pub readable_bytes: Arc<AtomicU64>,
    /// The log offset at the end of the file.
    pub written: u64,
    reserved_bytes: u64,
    margin_bytes: u64,
    fault: Option<Fault>,
}

struct Shared<F> {
    file: F,
    /// The kernel reports an error to only one of two overlapping fsyncs, so they take turns.
    turn: Mutex<()>,
    synced: AtomicU64,
    failure: OnceLock<String>,
}

/// An fsync of what is written so far, which may run on another thread while writing goes on. The
/// outcome shows in the store's status.
pub struct SyncJob<F> {
    shared: Arc<Shared<F>>,
    written: u64,
}

impl<F: DiskFile> SyncJob<F> {
    pub fn run(self) {
        let Shared { file, turn, synced, failure } = &*self.shared;
        let _turn = turn.lock();
        if failure.get().is_none() {
            match file.sync() {
                Ok(()) => drop(synced.fetch_max(self.written, Ordering::Release)),
                Err(error) => drop(failure.set(error.to_string())),
            }
        }
    }
}

impl<F: DiskFile> Increment<F> {
    /// The log must be durable up to `offset`, which is where `file` ends.
    pub fn new(file: F, size_bytes: u64, offset: u64) -> Self {
        let shared = Shared { file, turn: Mutex::new(()), synced: offset.into(), failure: OnceLock::new() };
        Self {
            shared: Arc::new(shared),
            size_bytes,
            readable_bytes: Arc::new(size_bytes.into()),
            written: offset,
            reserved_bytes: size_bytes,
            margin_bytes: MIN_MARGIN_BYTES,
            fault: None,
        }
    }

    /// Appends all of `bytes`, which end at log offset `end`, or none. Says which.
    pub fn append(&mut self, bytes: &[u8], end: u64) -> bool {
        if self.is_poisoned() {
            return false;
        }
        if let Err(error) = self.shared.file.write_at(bytes, self.size_bytes) {
            // If this fails too, the retry overwrites the partial bytes with the same ones.
            let _ = self.shared.file.truncate(self.size_bytes);
            self.reserved_bytes = self.size_bytes;
            self.fault = Some(Fault::Write(error.to_string()));
            return false;
        }
        self.size_bytes += bytes.len() as u64;
        self.readable_bytes.store(self.size_bytes, Ordering::Release);
        self.written = end;
        let wanted = (bytes.len() as u64 * MARGIN_BATCHES).clamp(MIN_MARGIN_BYTES, MAX_MARGIN_BYTES);
        self.margin_bytes = wanted.max(self.margin_bytes / 2);
        self.fault = self.keep_margin().err().map(|error| Fault::Full(error.to_string()));
        true
    }

    fn keep_margin(&mut self) -> io::Result<()> {
        if self.reserved_bytes < self.size_bytes + self.margin_bytes {
            self.shared.file.reserve(self.size_bytes, 3 * self.margin_bytes)?;
            self.reserved_bytes = self.size_bytes + 3 * self.margin_bytes;
        }
        Ok(())
    }

    pub fn synced(&self) -> u64 {
        self.shared.synced.load(Ordering::Acquire)
    }

    /// Another handle on the same file. Only one of the two may append from now on.
    pub fn twin(&self) -> Self {
        let (shared, readable_bytes) = (self.shared.clone(), self.readable_bytes.clone());
        Self { shared, readable_bytes, fault: self.fault.clone(), ..*self }
    }

    pub fn sync_job(&self) -> SyncJob<F> {
        SyncJob { shared: Arc::clone(&self.shared), written: self.written }
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.synced() < self.written {
            self.sync_job().run();
        }
        self.shared.failure.get().map_or(Ok(()), |message| Err(io::Error::other(message.clone())))
    }

    /// Moves both offsets to `offset`, up to which a new base has made the log durable.
    pub fn skip_to(&mut self, offset: u64) {
        self.written = offset;
        self.shared.synced.store(offset, Ordering::Release);
    }

    pub fn poison(&self, error: &io::Error) {
        let _ = self.shared.failure.set(error.to_string());
    }

    pub fn is_poisoned(&self) -> bool {
        self.shared.failure.get().is_some()
    }

    pub fn fault(&self) -> Option<Fault> {
        self.shared.failure.get().cloned().map(Fault::Sync).or_else(|| self.fault.clone())
    }
}
