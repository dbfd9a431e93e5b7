//! Everything that the main thread owns. Each module adds the methods for its own part.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context as _;
use mio::{Poll, Waker};
use pcache_commands::{Context, Expired, Store};
use pcache_config::Config;
use pcache_keyspace::Keyspace;

use crate::access::Access;
use crate::blocking::Blocking;
use crate::client::Clients;
use crate::clock::Clock;
use crate::diagnosis::{Latency, Scrapes, Slowlog, Stats};
use crate::dispatch::{Pause, Registry};
use crate::event_loop::WAKER;
use crate::memory::Memory;
use crate::net::Listeners;
use crate::persistence::Persistence;
use crate::process::{self, Signals};
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::tracking::Tracking;
use crate::transactions::Watches;

pub struct Server {
    pub config: Config,
    pub store: Store,
    pub commands: &'static Registry,
    pub clock: Clock,
    pub started_at: Instant,
    /// Tells this run of the server from any other.
    pub run_id: String,

    pub poll: Poll,
    pub signals: Signals,
    pub listeners: Listeners,
    pub clients: Clients,
    /// Replies to writes are held until the log is safe up to where they were logged.
    pub safe_log_offset: u64,
    /// Set while clients are served in the middle of a load or a script, when the data must be left alone.
    pub is_interrupting: bool,
    pub is_stopping: bool,

    pub persistence: Persistence,
    pub replication: Replication,
    pub access: Access,
    pub scripting: Scripting,
    pub blocking: Blocking,
    pub watches: Watches,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub pause: Option<Pause>,
    pub memory: Memory,
    pub expires_actively: bool,

    pub stats: Stats,
    pub slowlog: Slowlog,
    pub latency: Latency,
    pub scrapes: Scrapes,
}

impl Server {
    pub fn new(mut config: Config) -> anyhow::Result<Self> {
        let room = process::make_room_for(config.maxclients);
        if room < config.maxclients {
            warning!("maxclients is lowered to {room}, since the limit on open files allows no more");
            config.maxclients = room;
        }
        let commands = Box::leak(Box::new(Registry::new(&config.rename_command)?));
        let access = Access::new(&config, commands)?;
        let poll = Poll::new().context("cannot create the event loop")?;
        let (waker, clock) = (Arc::new(Waker::new(poll.registry(), WAKER)?), Clock::start());
        let mut server = Self {
            scrapes: Scrapes::listen(&config, &waker)?,
            replication: Replication::new(&config, waker.clone())?,
            persistence: Persistence::new(&config, waker, clock.now_ms),
            store: Store::new(Keyspace::new(config.databases), fastrand::u64(..)),
            clock,
            started_at: Instant::now(),
            run_id: random_id(),
            signals: Signals::install().context("cannot handle signals")?,
            listeners: Listeners::open(&config, poll.registry())?,
            clients: Clients::default(),
            safe_log_offset: 0,
            is_interrupting: false,
            is_stopping: false,
            access,
            scripting: Scripting::default(),
            blocking: Blocking::default(),
            watches: Watches::default(),
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            pause: None,
            memory: Memory::start(),
            expires_actively: true,
            stats: Stats::new(commands.len()),
            slowlog: Slowlog::default(),
            latency: Latency::default(),
            commands,
            poll,
            config,
        };
        server.update_observed();
        server.refresh_memory_limit();
        Ok(server)
    }

    /// Access to the data as of the current command.
    #[inline]
    pub fn context(&mut self, db: usize) -> Context<'_> {
        let mut cx = Context::new(&mut self.store, &self.config, db, self.clock.now_ms);
        if self.persistence.is_loading() || self.replication.is_applying {
            cx.expired = Expired::Keep;
        } else if self.pause.is_some() || self.memory.guard.is_holding() || !self.replication.owns_data() {
            cx.expired = Expired::Hide;
        }
        cx
    }
}

/// Forty hexadecimal digits, as Redis's ids have.
pub fn random_id() -> String {
    let mut bytes = [0; 20];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())
        .expect("the kernel has randomness");
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
