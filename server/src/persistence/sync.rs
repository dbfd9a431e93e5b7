//! Streams a fresh snapshot to replicas, and for SYNC to a client such as `redis-cli --rdb`, so that a failed disk
//! cannot trap the data. All who are waiting share one child.
//!
//! The child writes to a pipe and the event loop passes the bytes on, no faster than the slowest client takes
//! them. So TLS works, and only a few buffers are in flight.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::Persistence;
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
    queue: Vec<u64>,
    relay: Option<Relay>,
}

struct Relay {
    clients: Vec<u64>,
    mark: String,
    /// The last bytes that were passed on, as many as the mark has.
    tail: Vec<u8>,
    /// Ends when the child has closed the pipe.
    chunks: Receiver<Vec<u8>>,
    last_progress: Instant,
}

impl Relay {
    fn is_complete_with(&mut self, chunk: &[u8]) -> bool {
        self.tail.extend(&chunk[chunk.len().saturating_sub(self.mark.len())..]);
        self.tail.drain(..self.tail.len().saturating_sub(self.mark.len()));
        self.tail == self.mark.as_bytes()
    }
}

pub fn command(server: &mut Server, id: ClientId, _: Args, _: &mut Reply) -> Result {
    if !server.clients[id].session.reads_eof_mark {
        return Err(Error::new("ERR SYNC needs REPLCONF capa eof first"));
    }
    let client = server.defer_reply(id);
    server.persistence.queue_sync(client);
    Ok(())
}

impl Persistence {
    pub fn queue_sync(&mut self, client: u64) {
        self.syncs.queue.push(client);
    }
}

impl Server {
    /// True if a child was started.
    pub(super) fn start_queued_sync(&mut self) -> bool {
        let syncs = &mut self.persistence.syncs;
        if syncs.queue.is_empty() || syncs.relay.is_some() {
            return false;
        }
        let clients = std::mem::take(&mut syncs.queue);
        let ids = self.connected(&clients);
        if ids.is_empty() {
            return false;
        }
        let Err(error) = self.start_sync(clients) else { return true };
        warning!("Cannot start a snapshot for SYNC: {error}");
        for id in ids {
            self.push_to(id, |reply| reply.error(format!("ERR {error}")));
            self.close_after_reply(id);
        }
        false
    }

    fn connected(&self, clients: &[u64]) -> Vec<ClientId> {
        clients.iter().filter_map(|&serial| self.clients.with_serial(serial)).collect()
    }

    fn start_sync(&mut self, clients: Vec<u64>) -> io::Result<()> {
        self.hand_on_log();
        let ((mut reader, mut writer), mark) = (io::pipe()?, random_id());
        // The closing mark is written last, so a client never takes a cut stream for a whole one.
        self.fork_job(Kind::Sync, Some(writer.as_raw_fd()), |fill| {
            write!(writer, "$EOF:{mark}\r\n")?;
            fill(&mut writer)?;
            writer.write_all(mark.as_bytes())
        })?;
        drop(writer);
        self.connected(&clients).into_iter().for_each(|id| self.begin_transfer(id));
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
        self.persistence.syncs.relay =
            Some(Relay { clients, mark, tail: Vec::new(), chunks, last_progress: self.clock.now });
        Ok(())
    }

    pub(super) fn relay_sync(&mut self) {
        let Some(mut relay) = self.persistence.syncs.relay.take() else { return };
        while let ids @ [_, ..] = &self.connected(&relay.clients)[..] {
            let is_full = |id: &&ClientId| self.clients[**id].output.unsent_bytes() >= MAX_UNSENT_BYTES;
            if let Some(&id) = ids.iter().find(is_full) {
                if self.clock.now > relay.last_progress + PATIENCE {
                    relay.last_progress = self.clock.now;
                    self.close(id);
                    continue;
                }
                // Sending may empty the buffer without another event to prompt the next round.
                if !self.clients[id].output.is_stalled() {
                    self.persistence.disk.notifier.wake();
                }
            } else {
                relay.last_progress = self.clock.now;
                match relay.chunks.try_recv() {
                    Ok(chunk) => {
                        ids.iter().for_each(|&id| self.push_to(id, |reply| reply.bytes.extend(&chunk)));
                        if relay.is_complete_with(&chunk) {
                            return ids.iter().for_each(|&id| self.end_transfer(id));
                        }
                        continue;
                    }
                    Err(TryRecvError::Disconnected) => return ids.iter().for_each(|&id| self.close(id)),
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
