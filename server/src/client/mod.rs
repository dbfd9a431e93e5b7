//! One client's state. `input` takes its requests to dispatch, and `output` the replies to its socket.

mod budget;
mod description;
mod input;
mod lifecycle;
mod output;
mod read_ahead;
mod reserve;
mod table;

use std::time::Instant;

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
pub use reserve::RESERVE_CLIENTS;
pub use table::{ClientId, Clients};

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
    /// Its socket has not yet said that it is empty, so no event will announce what it holds.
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
    fn new(serial: u64, now: Instant) -> Self {
        Self {
            serial,
            connection: None,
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
        }
    }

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

    /// It waits for a key, for the server, or for its turn to be allowed.
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Blocked(_) | State::Deferred | State::Postponed)
    }

    pub fn input_capacity(&self) -> usize {
        self.input.capacity()
    }

    pub fn may_have_input(&self) -> bool {
        self.may_have_input
    }

    /// Whether more for it could go straight to the socket.
    pub fn is_drained(&self) -> bool {
        matches!(self.state, State::Ready) && !self.is_running && self.output.unsent_bytes() == 0
    }

    fn transaction_bytes(&self) -> usize {
        self.session.transaction.as_ref().map_or(0, |transaction| transaction.size_bytes)
    }

    /// The memory of its buffers and its queued transaction.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.input.capacity()
            + self.output.reply.bytes.capacity()
            + self.transaction_bytes()
    }
}
