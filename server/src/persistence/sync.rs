//! SYNC: streams a fresh snapshot to a client such as `redis-cli --rdb`, so that a failed disk cannot
//! trap the data. The connection closes after it.
//!
//! The child writes to a pipe and the event loop passes the bytes on, no faster than the client takes
//! them. So TLS works, and only a few buffers are in flight.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use pcache_commands::args::keyword;
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::jobs::{Cancel, Kind};
use crate::client::ClientId;
use crate::process;
use crate::server::{Server, random_id};

const CHUNK_BYTES: usize = 256 * 1024;
const MAX_UNSENT_BYTES: usize = 4 * CHUNK_BYTES;
/// A client that takes nothing for this long is dropped, since no snapshot can start behind it.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Syncs {
    /// Clients that wait for their turn with the child.
    queue: VecDeque<u64>,
    relay: Option<Relay>,
}

struct Relay {
    client: u64,
    /// Ends when the child has closed the pipe.
    chunks: Receiver<Vec<u8>>,
    last_progress: Instant,
}

pub fn replconf(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    for [option, value] in pairs {
        match &*keyword(option) {
            b"CAPA" => server.clients[id].session.reads_eof_mark |= value.eq_ignore_ascii_case(b"eof"),
            b"RDB-ONLY" if *value == b"1" => {}
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
        }
    }
    reply.ok();
    Ok(())
}

pub fn command(server: &mut Server, id: ClientId, _: Args, _: &mut Reply) -> Result {
    if !server.clients[id].session.reads_eof_mark {
        return Err(Error::new("ERR SYNC needs REPLCONF capa eof first"));
    }
    let client = server.defer_reply(id);
    server.persistence.syncs.queue.push_back(client);
    Ok(())
}

impl Server {
    /// True if a child was started.
    pub(super) fn start_queued_sync(&mut self) -> bool {
        while self.persistence.syncs.relay.is_none()
            && let Some(client) = self.persistence.syncs.queue.pop_front()
        {
            match self.clients.with_serial(client).map(|_| self.start_sync(client)) {
                Some(Ok(())) => return true,
                Some(Err(error)) => {
                    self.send_deferred_reply(client, |reply| reply.error(format!("ERR {error}")))
                }
                None => {}
            }
        }
        false
    }

    fn start_sync(&mut self, client: u64) -> io::Result<()> {
        let ((mut reader, mut writer), mark) = (io::pipe()?, random_id());
        // The closing mark is written last, so a client never takes a cut stream for a whole one.
        self.fork_job(Kind::Sync, Some(writer.as_raw_fd()), move |fill| {
            write!(writer, "$EOF:{mark}\r\n")?;
            fill(&mut writer)?;
            writer.write_all(mark.as_bytes())
        })?;
        let ((sender, chunks), notifier) = (mpsc::sync_channel(2), self.persistence.disk.notifier.clone());
        process::spawn("relay", move || {
            loop {
                let mut chunk = Vec::with_capacity(CHUNK_BYTES);
                let _ = (&mut reader).take(CHUNK_BYTES as u64).read_to_end(&mut chunk);
                if chunk.is_empty() || sender.send(chunk).is_err() {
                    break;
                }
                notifier.wake();
            }
            drop(sender);
            notifier.wake();
        });
        self.persistence.syncs.relay = Some(Relay { client, chunks, last_progress: self.clock.now });
        Ok(())
    }

    pub(super) fn relay_sync(&mut self) {
        let Some(mut relay) = self.persistence.syncs.relay.take() else { return };
        while let Some(id) = self.clients.with_serial(relay.client) {
            if self.clients[id].output.unsent_bytes() >= MAX_UNSENT_BYTES {
                if self.clock.now > relay.last_progress + PATIENCE {
                    self.close(id);
                    break;
                }
                // Sending may empty the buffer without another event to prompt the next round.
                if !self.clients[id].output.is_stalled() {
                    self.persistence.disk.notifier.wake();
                }
            } else {
                relay.last_progress = self.clock.now;
                match relay.chunks.try_recv() {
                    Ok(chunk) => {
                        self.push_to(id, |reply| reply.bytes.extend(chunk));
                        continue;
                    }
                    Err(TryRecvError::Disconnected) => return self.close_after_reply(id),
                    Err(TryRecvError::Empty) => {}
                }
            }
            self.persistence.syncs.relay = Some(relay);
            return;
        }
        if self.job_kind() == Some(Kind::Sync) {
            self.cancel_child(Cancel::Unwanted);
        }
    }

    pub(super) fn end_sync(&mut self, cancelled: Option<Cancel>) {
        self.persistence.job = None;
        match cancelled {
            None => notice!("The snapshot for SYNC is complete"),
            Some(Cancel::Failed(error)) => warning!("The snapshot for SYNC failed: {error}"),
            Some(Cancel::Unwanted | Cancel::Retry) => notice!("The snapshot for SYNC was cancelled"),
        }
    }
}
