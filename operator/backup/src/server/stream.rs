//! A fresh snapshot sent as to a replica, which needs nothing of the server's disk.

use std::io::{self, Read};

use super::{Connection, failed, unexpected};
use crate::Result;

const MARK_BYTES: usize = 40;

pub(crate) struct SnapshotStream {
    connection: Connection,
    end: End,
    /// Bytes at the front of the connection's buffer that have been handed out.
    consumed: usize,
}

enum End {
    AfterBytes(u64),
    /// The size is not known in advance: these bytes follow the snapshot.
    AtMark(Vec<u8>),
}

impl SnapshotStream {
    pub fn start(mut connection: Connection) -> Result<Self> {
        connection.call(&["REPLCONF", "capa", "eof"])?;
        connection.send(&["SYNC"])?;
        let header = loop {
            let Some(end) = connection.unread.iter().position(|&byte| byte == b'\n') else {
                connection.receive()?;
                continue;
            };
            let line: Vec<u8> = connection.unread.drain(..=end).collect();
            // Empty lines keep the connection alive until the server can fork.
            if !line.trim_ascii().is_empty() {
                break String::from_utf8_lossy(line.trim_ascii()).into_owned();
            }
        };
        let end = match (header.strip_prefix("$EOF:"), header.strip_prefix('$')) {
            (Some(mark), _) if mark.len() == MARK_BYTES => End::AtMark(mark.into()),
            (_, Some(size)) => End::AfterBytes(size.parse().map_err(|_| unexpected("SYNC"))?),
            _ => return Err(failed(format!("SYNC: {}", header.trim_start_matches('-')))),
        };
        Ok(Self { connection, end, consumed: 0 })
    }

    /// How many of the received bytes surely belong to the snapshot, and whether they are its last.
    fn available(&self) -> (usize, bool) {
        let unread = &self.connection.unread[self.consumed..];
        match &self.end {
            &End::AfterBytes(left) => (left.min(unread.len() as u64) as usize, left <= unread.len() as u64),
            End::AtMark(mark) => match memchr::memmem::find(unread, mark) {
                Some(position) => (position, true),
                None => (unread.len().saturating_sub(MARK_BYTES - 1), false),
            },
        }
    }
}

impl Read for SnapshotStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = loop {
            match self.available() {
                (0, false) => {
                    self.connection.unread.drain(..std::mem::take(&mut self.consumed));
                    self.connection.receive()?;
                }
                (available, _) => break available.min(buffer.len()),
            }
        };
        buffer[..count].copy_from_slice(&self.connection.unread[self.consumed..][..count]);
        self.consumed += count;
        if let End::AfterBytes(left) = &mut self.end {
            *left -= count as u64;
        }
        Ok(count)
    }
}
