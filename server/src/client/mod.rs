//! Clients, and the queues of those that have something to run or to receive.
//!
//! A client is freed only between commands, after every table has let go of it. Until then its id stays valid.

mod budget;
mod input;
mod lifecycle;
mod output;
mod read_ahead;

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::time::Instant;

use mio::Token;
use pcache_commands::table::Flags;
use pcache_protocol::RequestParser;

use crate::blocking::Blocked;
use crate::dispatch::Command;
use crate::net::Connection;
use crate::pubsub::Subscriptions;
use crate::replication::{Announcement, Link};
use crate::tracking::Tracker;
use crate::transactions::{Transaction, Watching};

pub use input::{BATCH_REQUESTS, prefetch_keys};
pub use output::Output;

/// A client's place in the table. A later client may get the same; [`Client::serial`] is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(usize);

impl From<Token> for ClientId {
    fn from(token: Token) -> Self {
        Self(token.0)
    }
}

#[derive(Default)]
pub enum State {
    #[default]
    Ready,
    /// Waits for a key.
    Blocked(Box<Blocked>),
    /// Waits for the server to finish something for it; see [`crate::server::Server::defer_reply`].
    Deferred,
    /// Its next request may not run yet. Nothing more is read from it, so it feels the pressure through TCP.
    Postponed,
    /// Runs nothing more, and goes once its replies are sent.
    Leaving,
    /// Goes at the end of this turn.
    Closed,
}

/// What CLIENT REPLY asked for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
    SkipThis,
}

/// What a client has chosen, and RESET undoes.
#[derive(Default)]
pub struct Session {
    pub db: usize,
    pub name: Vec<u8>,
    /// `None`, which allows everything, only for the client that replays the AOF.
    pub account: Option<pcache_acl::Account>,
    pub is_authenticated: bool,
    pub replies: Replies,
    pub no_touch: bool,
    pub no_evict: bool,
    /// It can take a snapshot whose size is not known in advance.
    pub reads_eof_mark: bool,
    pub announcement: Option<Box<Announcement>>,
    pub transaction: Option<Transaction>,
}

impl Session {
    /// Whether the reply to the command that has just ended is wanted.
    #[inline]
    pub fn take_reply(&mut self) -> bool {
        let next = match self.replies {
            Replies::SkipNext => Replies::SkipThis,
            Replies::SkipThis => Replies::On,
            other => other,
        };
        std::mem::replace(&mut self.replies, next) == Replies::On
    }
}

pub struct Client {
    /// As CLIENT ID says it.
    pub serial: u64,
    /// `None` for the client that replays the AOF.
    pub connection: Option<Connection>,
    pub state: State,
    pub session: Session,
    pub watching: Watching,
    pub subscriptions: Subscriptions,
    pub tracker: Option<Box<Tracker>>,
    pub is_monitor: bool,
    pub link: Link,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub connected_at: Instant,
    pub last_active_at: Instant,
    pub last_command: Option<&'static Command>,
    /// Where the log ended after its latest write.
    pub log_offset: u64,
    pub output: Output,
    /// Received, but not yet run.
    input: Vec<u8>,
    parser: RequestParser,
    may_have_input: bool,
    /// Its requests wait until it has read more of its replies.
    awaits_drain: bool,
    /// Its part of [`Clients::counted_bytes`].
    counted_bytes: usize,
    /// Its buffers are on the stack of the code that runs its command.
    is_running: bool,
    is_queued_to_run: bool,
    is_queued_to_send: bool,
}

impl Client {
    pub fn peer(&self) -> &str {
        self.connection.as_ref().map_or("", |connection| &connection.peer)
    }

    pub fn is_local(&self) -> bool {
        self.connection.as_ref().is_none_or(|connection| connection.is_local)
    }

    pub fn is_hung_up(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.is_hung_up)
    }

    fn is_in_write(&self) -> bool {
        self.last_command.is_some_and(|command| command.spec.flags.contains(Flags::WRITE))
    }

    pub fn input(&self) -> &Vec<u8> {
        &self.input
    }

    pub fn may_have_input(&self) -> bool {
        self.may_have_input
    }

    /// Whether more for it could go straight to the socket.
    pub fn is_drained(&self) -> bool {
        matches!(self.state, State::Ready) && !self.is_running && self.output.unsent_bytes() == 0
    }

    /// The memory of its buffers and its queued transaction.
    pub fn memory_bytes(&self) -> usize {
        let queued = self.session.transaction.as_ref().map_or(0, |transaction| transaction.size_bytes);
        size_of::<Self>() + self.input.capacity() + self.output.reply.bytes.capacity() + queued
    }
}

#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    vacant: Vec<ClientId>,
    by_serial: BTreeMap<u64, ClientId>,
    last_serial: u64,
    pub monitors: Vec<ClientId>,
    runnable: VecDeque<ClientId>,
    to_send: Vec<ClientId>,
    /// Those whose replies wait for the log.
    held: Vec<ClientId>,
    postponed: Vec<ClientId>,
    /// Lent to whoever is being read, so that an idle client needs no buffer.
    spare_input: Vec<u8>,
    check_cursor: u64,
    /// The memory of the clients that could be closed to save it.
    counted_bytes: usize,
}

impl Clients {
    pub fn add(&mut self, connection: Option<Connection>, now: Instant) -> ClientId {
        self.last_serial += 1;
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            ClientId(self.slots.len() - 1)
        });
        self.by_serial.insert(self.last_serial, id);
        self.slots[id.0] = Some(Box::new(Client {
            serial: self.last_serial,
            connection,
            state: State::Ready,
            session: Session::default(),
            watching: Watching::default(),
            subscriptions: Subscriptions::default(),
            tracker: None,
            is_monitor: false,
            link: Link::None,
            library_name: Vec::new(),
            library_version: Vec::new(),
            connected_at: now,
            last_active_at: now,
            last_command: None,
            log_offset: 0,
            output: Output::default(),
            input: Vec::new(),
            parser: RequestParser::default(),
            may_have_input: false,
            awaits_drain: false,
            counted_bytes: 0,
            is_running: false,
            is_queued_to_run: false,
            is_queued_to_send: false,
        }));
        id
    }

    fn remove(&mut self, id: ClientId) -> Box<Client> {
        let client = self.slots[id.0].take().expect("a client is removed once");
        self.by_serial.remove(&client.serial);
        self.counted_bytes -= client.counted_bytes;
        self.vacant.push(id);
        client
    }

    pub fn len(&self) -> usize {
        self.by_serial.len()
    }

    /// The queues may name a client that has gone, or its successor. Neither does harm.
    fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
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

    fn queue_to_run(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_queued_to_run, true) {
            self.runnable.push_back(id);
        }
    }

    #[inline]
    fn queue_to_send(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_queued_to_send, true) {
            self.to_send.push(id);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.runnable.is_empty() || !self.to_send.is_empty()
    }

    fn next_runnable(&mut self) -> Option<ClientId> {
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
