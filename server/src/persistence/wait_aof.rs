//! WAITAOF: clients that wait until their writes would survive a power cut.

use std::time::{Duration, Instant};

use pcache_commands::args::{at_least, integer_in, timeout_from_ms};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::Persistence;
use crate::client::ClientId;
use crate::server::Server;

const AOF_IS_OFF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub struct Waiter {
    client: u64,
    log_offset: u64,
    wants_local: bool,
    wants_replicas: bool,
    deadline: Option<Instant>,
}

pub fn command(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let wants_local = integer_in(args[1], 0..=1)? == 1;
    let wants_replicas = at_least(args[2], 0, Error::NOT_POSITIVE)? > 0;
    let timeout_ms = timeout_from_ms(args[3], server.clock.now_ms)?;
    let deadline = timeout_ms.and_then(|ms| server.clock.now.checked_add(Duration::from_millis(ms)));
    let client = &server.clients[id];
    let waiter = Waiter {
        client: client.serial,
        log_offset: client.log_offset,
        wants_local,
        wants_replicas,
        deadline,
    };
    match server.outcome_of(&waiter) {
        Some(outcome) => write_counts(reply, outcome?),
        None if !server.can_defer_reply(id) => {
            write_counts(reply, server.persistence.is_durable(waiter.log_offset))
        }
        None => {
            server.defer_reply(id);
            server.hand_on_log();
            server.persistence.disk.sync_soon();
            server.persistence.durability_waits.push(waiter);
        }
    }
    Ok(())
}

fn write_counts(reply: &mut Reply, is_durable: bool) {
    reply.array(2);
    reply.flag(is_durable);
    reply.integer(0);
}

impl Persistence {
    fn is_durable(&self, log_offset: u64) -> bool {
        self.aof.is_sound() && self.aof.status.synced >= log_offset
    }

    /// When the event loop must next call [`Server::persist`], even if nothing happens.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.durability_waits.iter().filter_map(|waiter| waiter.deadline).min()
    }
}

impl Server {
    /// `None` while it must go on waiting.
    fn outcome_of(&self, waiter: &Waiter) -> Option<Result<bool>> {
        if waiter.wants_local && !self.config.appendonly {
            return Some(Err(AOF_IS_OFF));
        }
        let is_durable = self.persistence.is_durable(waiter.log_offset);
        let is_met = (is_durable || !waiter.wants_local) && !waiter.wants_replicas;
        (is_met || waiter.deadline.is_some_and(|deadline| deadline <= self.clock.now))
            .then_some(Ok(is_durable))
    }

    pub(super) fn answer_durability_waits(&mut self) {
        for waiter in std::mem::take(&mut self.persistence.durability_waits) {
            match self.outcome_of(&waiter) {
                _ if self.clients.with_serial(waiter.client).is_none() => {}
                None => self.persistence.durability_waits.push(waiter),
                Some(Ok(is_durable)) => {
                    self.send_deferred_reply(waiter.client, |reply| write_counts(reply, is_durable))
                }
                Some(Err(error)) => {
                    self.send_deferred_reply(waiter.client, |reply| reply.error(error.as_bytes()))
                }
            }
        }
    }
}
