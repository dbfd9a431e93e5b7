//! One turn: wait for sockets, run what clients sent, hand on the log, send replies. Upkeep runs between turns.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use mio::{Events, Token};

use crate::client::ClientId;
use crate::process::StopSignal;
use crate::server::Server;

pub const WAKER: Token = Token(usize::MAX);
/// Every listener has this token: accepting is rare enough to try them all.
pub const LISTENERS: Token = Token(usize::MAX - 1);

/// The longest that one piece of upkeep keeps clients waiting.
pub const SLICE: Duration = Duration::from_micros(500);

impl Server {
    pub fn run(&mut self) -> anyhow::Result<()> {
        if !self.is_stopping {
            notice!("Ready to accept connections on {}", self.listeners);
        }
        let mut events = Events::with_capacity(1024);
        let (mut next_tick, mut next_upkeep) = (Instant::now(), Instant::now());
        while !self.is_stopping {
            let deadlines = [
                self.blocking.next_deadline(),
                self.persistence.next_deadline(),
                self.memory.guard.next_deadline(),
                self.replication_deadline(),
            ];
            let wake_at = deadlines.into_iter().flatten().chain([next_tick, next_upkeep]).min();
            self.read_sockets(&mut events, wake_at)?;
            if self.is_interrupting {
                // A script was cut short by SHUTDOWN NOSAVE, and its half must reach neither disk nor client.
                break;
            }
            self.time_out_blocked_clients();
            if self.clock.now >= next_tick {
                next_tick = self.clock.now + Duration::from_secs(1) / self.config.hz;
                self.tick();
            }
            if self.clock.now >= next_upkeep {
                // Unfinished upkeep may take a quarter of the time, or more while no client wants it.
                let rest = if events.is_empty() { Duration::ZERO } else { 3 * SLICE };
                next_upkeep = if self.upkeep() { Instant::now() + rest } else { next_tick };
            }
            self.obey_signal();
            self.replicate();
            self.persist();
            self.serve_links();
            self.guard_memory();
            self.send_replies();
        }
        Ok(())
    }

    pub fn obey_signal(&mut self) {
        if let Some(signal) = self.signals.take().filter(|_| !self.is_stopping) {
            notice!("Stopping on {signal:?}");
            self.shut_down(match signal {
                StopSignal::Terminate => self.config.shutdown_on_sigterm,
                StopSignal::Interrupt => self.config.shutdown_on_sigint,
            });
        }
    }

    /// Answers waiting clients from inside a long load or script. What they may run is for admission to say.
    pub fn interrupt_to_serve(&mut self) {
        let was_interrupting = std::mem::replace(&mut self.is_interrupting, true);
        // Time stands still for a script.
        let now_ms = self.clock.now_ms;
        if let Err(error) = self.read_sockets(&mut Events::with_capacity(256), Some(self.clock.now)) {
            warning!("Cannot wait for clients: {error}");
        }
        self.send_replies();
        self.clock.now_ms = now_ms;
        self.is_interrupting = was_interrupting;
    }

    fn read_sockets(&mut self, events: &mut Events, wake_at: Option<Instant>) -> std::io::Result<()> {
        let wait = wake_at.map(|at| at.saturating_duration_since(Instant::now()));
        match self.poll.poll(events, if self.clients.has_work() { Some(Duration::ZERO) } else { wait }) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => self.clock.advance(),
        }
        for event in events.iter() {
            match event.token() {
                WAKER => self.answer_scrapes(),
                LISTENERS => self.accept_clients(),
                token => self.clients.note_readiness(ClientId::from(token), event),
            }
        }
        self.serve_runnable_clients();
        Ok(())
    }

    /// Runs `hz` times a second.
    fn tick(&mut self) {
        self.end_pause_if_due();
        self.check_clients();
        self.measure_memory();
        self.refresh_memory_limit();
        self.tick_persistence();
        self.stats.sample_rates(self.clock.now);
        self.limit_tracking_table();
        if let Some(certificates) = &mut self.listeners.certificates {
            certificates.reload_if_changed(&self.config, self.clock.now);
        }
        // A failed accept, for want of descriptors, is not announced again.
        self.accept_clients();
    }

    /// Does a slice of the work that grows with the data. True if more is waiting.
    fn upkeep(&mut self) -> bool {
        let deadline = Instant::now() + SLICE;
        self.expire_keys(deadline) | self.tidy_memory(deadline)
    }
}
