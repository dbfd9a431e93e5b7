//! PCACHE.FILES: lets a backup copy the data directory over a connection. Only pinned files can be read,
//! and no file is opened, read or closed on the main thread.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use pcache_commands::args::{integer_in, keyword};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;
use pcache_storage::{OsFile, Pinned};

use super::Event;
use super::disk_thread::Store;
use crate::client::ClientId;
use crate::server::Server;

const MAX_READ_BYTES: i64 = 1 << 20;

/// By client serial.
pub type Pins = HashMap<u64, Arc<Pinned<OsFile>>>;

pub fn open(server: &mut Server, id: ClientId, args: Args, _: &mut Reply) -> Result {
    let pin: fn(&Store) -> _ = match &*keyword(args[2]) {
        b"RDB" => Store::pin_snapshot,
        b"AOF" => Store::pin_aof,
        _ => return Err(Error::SYNTAX),
    };
    server.hand_on_log();
    server.follow_settings();
    let client = server.defer_reply(id);
    server.persistence.disk.run(move |store| Some(Event::Pinned { client, outcome: pin(store) }));
    Ok(())
}

pub fn read(server: &mut Server, id: ClientId, args: Args, _: &mut Reply) -> Result {
    let name = String::from_utf8_lossy(args[2]).into_owned();
    let (offset, count) =
        (integer_in(args[3], 0..=i64::MAX)? as u64, integer_in(args[4], 0..=MAX_READ_BYTES)? as usize);
    let pinned = server.persistence.pins.get(&server.clients[id].serial).cloned();
    let pinned = pinned.ok_or(Error::new("ERR no files are pinned; send PCACHE.FILES OPEN first"))?;
    let client = server.defer_reply(id);
    server
        .persistence
        .disk
        .read(move || Some(Event::PinnedRead { client, outcome: pinned.read(&name, offset, count) }));
    Ok(())
}

pub fn close(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.unpin(server.clients[id].serial);
    reply.ok();
    Ok(())
}

impl Server {
    pub(super) fn answer_open(&mut self, client: u64, outcome: io::Result<Pinned<OsFile>>) {
        self.answer(client, outcome.as_ref(), |reply, pinned| {
            reply.map(3);
            reply.field("files").array(pinned.files().len());
            for (name, size_bytes) in pinned.files() {
                reply.array(2);
                reply.bulk(name);
                reply.integer(size_bytes);
            }
            reply.field("keys").integer(pinned.keys.map_or(-1, u64::cast_signed));
            reply.field("epoch").integer(pinned.epoch);
        });
        if let Ok(pinned) = outcome {
            self.unpin(client);
            self.persistence.pins.insert(client, Arc::new(pinned));
        }
    }

    pub(super) fn answer_read(&mut self, client: u64, outcome: io::Result<Vec<u8>>) {
        self.answer(client, outcome.as_ref(), |reply, bytes| reply.bulk(bytes));
    }

    fn answer<T>(
        &mut self,
        client: u64,
        outcome: std::result::Result<T, &io::Error>,
        write: impl FnOnce(&mut Reply, T),
    ) {
        self.send_deferred_reply(client, |reply| match outcome {
            Ok(value) => write(reply, value),
            Err(error) => reply.error(format!("ERR {error}")),
        });
    }

    pub(super) fn drop_abandoned_pins(&mut self) {
        let has_gone = |client: &u64| self.clients.with_serial(*client).is_none();
        for client in Vec::from_iter(self.persistence.pins.keys().copied().filter(has_gone)) {
            self.unpin(client);
        }
    }

    /// Closing the last descriptor of a deleted file frees its blocks, which can take seconds.
    fn unpin(&mut self, client: u64) {
        if let Some(pinned) = self.persistence.pins.remove(&client) {
            self.persistence.disk.read(move || {
                drop(pinned);
                None
            });
        }
    }
}
