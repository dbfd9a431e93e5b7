//! One object as `Write` or `Read`, holding at most two parts in memory.

use std::io::{self, BufReader, Read, Write};
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetResult, GetResultPayload, MultipartUpload, ObjectStoreExt};
use tokio::task::JoinHandle;

use super::Store;
use crate::{Error, Reason, Result};

const MIN_PART_BYTES: u64 = 8 << 20;
/// S3 allows 10,000 parts. The rest is room for a file that is bigger than expected.
const PLANNED_PARTS: u64 = 5000;
const ABORT_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it unfinished aborts the upload.
pub(crate) struct Upload<'a> {
    store: &'a Store,
    path: Path,
    part_bytes: usize,
    part: Vec<u8>,
    multipart: Option<Box<dyn MultipartUpload>>,
    in_flight: Option<JoinHandle<object_store::Result<()>>>,
}

impl<'a> Upload<'a> {
    pub(super) fn new(store: &'a Store, path: Path, expected_bytes: u64) -> Self {
        let part_bytes = MIN_PART_BYTES.max(expected_bytes / PLANNED_PARTS) as usize;
        let part = Vec::with_capacity(part_bytes);
        Self { store, path, part_bytes, part, multipart: None, in_flight: None }
    }

    pub fn finish(mut self) -> Result<()> {
        let store = self.store;
        if self.multipart.is_none() {
            store.runtime.block_on(store.client.put(&self.path, std::mem::take(&mut self.part).into()))?;
            return Ok(());
        }
        if !self.part.is_empty() {
            self.send_part()?;
        }
        self.wait_for_part()?;
        store.runtime.block_on(self.multipart.as_mut().expect("a part was sent").complete())?;
        self.multipart = None;
        Ok(())
    }

    fn send_part(&mut self) -> Result<()> {
        self.wait_for_part()?;
        let runtime = &self.store.runtime;
        let multipart = match &mut self.multipart {
            Some(multipart) => multipart,
            none => none.insert(runtime.block_on(self.store.client.put_multipart(&self.path))?),
        };
        let part = std::mem::replace(&mut self.part, Vec::with_capacity(self.part_bytes));
        let _inside = runtime.enter();
        self.in_flight = Some(runtime.spawn(multipart.put_part(part.into())));
        Ok(())
    }

    fn wait_for_part(&mut self) -> Result<()> {
        let Some(task) = self.in_flight.take() else { return Ok(()) };
        Ok(self.store.runtime.block_on(task).map_err(object_store::Error::from)??)
    }
}

impl Write for Upload<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.part.len() == self.part_bytes {
            self.send_part()?;
        }
        let count = bytes.len().min(self.part_bytes - self.part.len());
        self.part.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if let Some(task) = &self.in_flight {
            task.abort();
        }
        if let Some(multipart) = &mut self.multipart {
            // The failure that led here is the one to report; a store that is down fails this too.
            let abort = async { tokio::time::timeout(ABORT_TIMEOUT, multipart.abort()).await };
            let _ = self.store.runtime.block_on(abort);
        }
    }
}

pub(crate) struct Download<'a> {
    pub size_bytes: u64,
    contents: Box<dyn Read + 'a>,
}

impl<'a> Download<'a> {
    pub(super) fn new(store: &'a Store, response: GetResult) -> Self {
        let size_bytes = response.meta.size;
        let contents: Box<dyn Read> = match response.payload {
            // As a stream, a file would pass between two threads in small pieces.
            GetResultPayload::File(file, _) => {
                Box::new(BufReader::with_capacity(1 << 20, file.take(size_bytes)))
            }
            GetResultPayload::Stream(chunks) => {
                let chunks = chunks.map_ok(Vec::from).fuse().boxed();
                Box::new(Chunks { store, chunks, chunk: io::Cursor::default() })
            }
        };
        Self { size_bytes, contents }
    }
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let failed =
            |error: io::Error| error.downcast().unwrap_or_else(|error| Reason::StoreFailed.because(error));
        self.contents.read(buffer).map_err(|error| failed(error).into())
    }
}

struct Chunks<'a> {
    store: &'a Store,
    chunks: BoxStream<'static, object_store::Result<Vec<u8>>>,
    chunk: io::Cursor<Vec<u8>>,
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.position() == self.chunk.get_ref().len() as u64 {
            match self.store.runtime.block_on(self.chunks.try_next()).map_err(Error::from)? {
                Some(chunk) => self.chunk = io::Cursor::new(chunk),
                None => return Ok(0),
            }
        }
        self.chunk.read(buffer)
    }
}
