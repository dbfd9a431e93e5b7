//! A consistent set of the server's files, held open by `PCACHE.FILES` for as long as the connection lasts.
//! The server keeps them on its disk even after a rewrite has replaced them, so a pin should be short-lived.

use std::io::{self, Read};
use std::ops::Range;

use pcache_protocol::Frame;

use super::{Connection, failed, text, unexpected};
use crate::checksum::sha256;
use crate::{Result, scan};

const COMMAND: &str = "PCACHE.FILES";
const CHUNK_BYTES: u64 = 1 << 20;
const SAMPLE_BYTES: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub name: String,
    /// When it was pinned.
    pub size_bytes: u64,
}

pub(crate) struct Pinned {
    pub connection: Connection,
    pub files: Vec<File>,
    /// How many keys the server counted for the snapshot.
    pub keys: Option<u64>,
    /// Changes when one increment may not continue the one before it.
    pub epoch: Option<i64>,
}

/// The pinned files that the manifest lists.
pub(crate) struct Aof {
    pub base: Option<File>,
    /// With their sequence numbers, in order.
    pub increments: Vec<(u64, File)>,
}

impl Pinned {
    /// `kind` is `RDB` or `AOF`. Whatever the connection had pinned before is let go.
    pub fn open(mut connection: Connection, kind: &str) -> Result<Self> {
        let Frame::Array(reply) = connection.call(&[COMMAND, "OPEN", kind])? else {
            return Err(unexpected(COMMAND));
        };
        let field =
            |name| reply.chunks_exact(2).find(|pair| text(&pair[0]) == Some(name)).map(|pair| &pair[1]);
        let integer = |name| if let Some(&Frame::Integer(value)) = field(name) { Some(value) } else { None };
        let Some(Frame::Array(files)) = field("files") else { return Err(unexpected(COMMAND)) };
        let files = files.iter().map(parse_file).collect::<Option<_>>().ok_or_else(|| unexpected(COMMAND))?;
        let keys = integer("keys").and_then(|keys| keys.try_into().ok());
        Ok(Self { connection, files, keys, epoch: integer("epoch") })
    }

    pub fn close(mut self) -> Result<Connection> {
        self.connection.call(&[COMMAND, "CLOSE"])?;
        Ok(self.connection)
    }

    pub fn aof(&mut self) -> Result<Aof> {
        let manifest = self.files.iter().find(|file| scan::is_manifest(&file.name)).cloned();
        let manifest = manifest.ok_or_else(|| failed("the server's AOF has no manifest"))?;
        let manifest = scan::manifest(&mut self.reader(&manifest))?;
        let find = |name: &str| {
            let file = self.files.iter().find(|file| file.name == name).cloned();
            file.ok_or_else(|| failed(format!("the server's manifest lists {name}, which it does not offer")))
        };
        let increments = manifest.increments.iter().map(|part| Ok((part.seq, find(&part.name)?)));
        let base = manifest.base.as_ref().map(|part| find(&part.name)).transpose()?;
        Ok(Aof { base, increments: increments.collect::<Result<_>>()? })
    }

    /// Reads the file up to its pinned size, and fails if it is shorter.
    pub fn reader<'a>(&'a mut self, file: &'a File) -> impl Read {
        FileReader { pinned: self, file, offset: 0, chunk: io::Cursor::default() }
    }

    /// Shorter than asked only where the file ends.
    pub fn read(&mut self, name: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let offset = range.start + bytes.len() as u64;
            let count = CHUNK_BYTES.min(range.end.saturating_sub(offset));
            if count == 0 {
                return Ok(bytes);
            }
            match self.connection.call(&[COMMAND, "READ", name, &offset.to_string(), &count.to_string()])? {
                Frame::Bulk(chunk) if chunk.is_empty() => return Ok(bytes),
                Frame::Bulk(chunk) => bytes.extend(chunk),
                _ => return Err(unexpected(COMMAND)),
            }
        }
    }

    /// Tells files apart by both ends of their first `size_bytes`, where an RDB has its time and checksum and
    /// an increment has timestamps.
    pub fn fingerprint(&mut self, name: &str, size_bytes: u64) -> Result<String> {
        let mut sample = self.read(name, 0..size_bytes.min(SAMPLE_BYTES))?;
        sample.extend(self.read(name, size_bytes.saturating_sub(SAMPLE_BYTES)..size_bytes)?);
        Ok(sha256(&sample))
    }
}

fn parse_file(frame: &Frame) -> Option<File> {
    let Frame::Array(pair) = frame else { return None };
    let [name, Frame::Integer(size_bytes)] = &pair[..] else { return None };
    Some(File { name: text(name)?.to_owned(), size_bytes: (*size_bytes).try_into().ok()? })
}

struct FileReader<'a> {
    pinned: &'a mut Pinned,
    file: &'a File,
    offset: u64,
    chunk: io::Cursor<Vec<u8>>,
}

impl Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let File { name, size_bytes } = self.file;
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && self.offset < *size_bytes {
            let chunk = self.pinned.read(name, self.offset..(self.offset + CHUNK_BYTES).min(*size_bytes))?;
            if chunk.is_empty() {
                return Err(failed(format!("the server's {name} ends before its {size_bytes} bytes")).into());
            }
            self.offset += chunk.len() as u64;
            self.chunk = io::Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}
