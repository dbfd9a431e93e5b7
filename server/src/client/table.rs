//! All the clients, and the queues of those that have something to run or to receive.
//!
//! A client is freed only between commands, after every table has let go of it. Until then its id stays valid.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::time::Instant;

use mio::Token;

use super::{Client, State};
use crate::net::Connection;

/// A client's place in the table. A later client may get the same; [`Client::serial`] is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub(super) usize);

impl From<Token> for ClientId {
    fn from(token: Token) -> Self {
        Self(token.0)
    }
}

#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    vacant: Vec<ClientId>,
    pub(super) by_serial: BTreeMap<u64, ClientId>,
    last_serial: u64,
    pub monitors: Vec<ClientId>,
    pub(super) runnable: VecDeque<ClientId>,
    pub(super) to_send: Vec<ClientId>,
    /// Those whose replies wait for the log.
    pub(super) held: Vec<ClientId>,
    postponed: Vec<ClientId>,
    /// Those that came in beyond `maxclients`, oldest first.
    pub(super) reserve: Vec<ClientId>,
    /// Lent to whoever is being read, so that an idle client needs no buffer.
    pub(super) spare_input: Vec<u8>,
    /// The serial at which the next check of idle clients starts.
    pub(super) check_cursor: u64,
    /// The memory of the clients that could be closed to save it.
    pub(super) counted_bytes: usize,
}

impl Clients {
    /// The new client has no connection yet.
    pub fn add(&mut self, now: Instant) -> ClientId {
        self.last_serial += 1;
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            ClientId(self.slots.len() - 1)
        });
        self.by_serial.insert(self.last_serial, id);
        self.slots[id.0] = Some(Box::new(Client::new(self.last_serial, now)));
        id
    }

    pub(super) fn remove(&mut self, id: ClientId) -> Box<Client> {
        let client = self.slots[id.0].take().expect("a client is removed once");
        self.by_serial.remove(&client.serial);
        self.reserve.retain(|&other| other != id);
        self.counted_bytes -= client.counted_bytes;
        self.vacant.push(id);
        client
    }

    pub fn len(&self) -> usize {
        self.by_serial.len()
    }

    /// The queues may name a client that has gone, or its successor. Neither does harm.
    pub(super) fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.0)?.as_deref_mut()
    }

    pub fn with_serial(&self, serial: u64) -> Option<ClientId> {
        self.by_serial.get(&serial).copied().filter(|&id| !matches!(self[id].state, State::Closed))
    }

    /// The connected clients, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        let all = self.by_serial.values().map(|&id| (id, &self[id]));
        all.filter(|(_, client)| client.connection.is_some() && !matches!(client.state, State::Closed))
    }

    pub fn note_readiness(&mut self, id: ClientId, event: &mio::event::Event) {
        let Some(client) = self.get_mut(id) else { return };
        let is_hung_up = event.is_read_closed() || event.is_error();
        let is_stalled =
            client.output.is_stalled || client.connection.as_ref().is_some_and(Connection::is_stalled);
        let wants_to_send = is_stalled && (event.is_writable() || is_hung_up);
        if let Some(connection) = &mut client.connection {
            connection.is_hung_up |= is_hung_up;
        }
        if event.is_readable() || is_hung_up {
            client.may_have_input = true;
            self.queue_to_run(id);
        }
        if wants_to_send {
            self[id].output.is_stalled = false;
            self.queue_to_send(id);
        }
    }

    pub(super) fn queue_to_run(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_queued_to_run, true) {
            self.runnable.push_back(id);
        }
    }

    #[inline]
    pub(super) fn queue_to_send(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_queued_to_send, true) {
            self.to_send.push(id);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.runnable.is_empty() || !self.to_send.is_empty()
    }

    pub(super) fn next_runnable(&mut self) -> Option<ClientId> {
        let id = self.runnable.pop_front()?;
        let client = self.get_mut(id)?;
        client.is_queued_to_run = false;
        (!client.is_running).then_some(id)
    }

    /// Lets a client that waited go on with its next request.
    pub fn resume(&mut self, id: ClientId) {
        if !matches!(self[id].state, State::Leaving | State::Closed) {
            self[id].state = State::Ready;
            self.queue_to_run(id);
        }
    }

    /// Looks again at every client whose replies are held.
    pub fn retry_held(&mut self) {
        for id in std::mem::take(&mut self.held) {
            if let Some(client) = self.get_mut(id) {
                client.output.is_in_held_list = false;
                self.queue_to_send(id);
            }
        }
    }

    pub fn postpone(&mut self, id: ClientId) {
        self[id].state = State::Postponed;
        self.postponed.push(id);
    }

    /// Lets every postponed request try again, in the order in which they came.
    pub fn resume_postponed(&mut self) {
        for id in std::mem::take(&mut self.postponed) {
            if self.get_mut(id).is_some_and(|client| matches!(client.state, State::Postponed)) {
                self.resume(id);
            }
        }
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.slots[id.0].as_deref().expect("no table outlives a client")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.slots[id.0].as_deref_mut().expect("no table outlives a client")
    }
}
