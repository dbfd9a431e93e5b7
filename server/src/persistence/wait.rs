//! WAIT and WAITAOF: clients that wait until their writes have reached replicas, or would survive a power cut.

use std::time::{Duration, Instant};

use pcache_commands::args::{at_least, integer, integer_in, timeout_from_ms};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use super::Persistence;
use crate::client::ClientId;
use crate::replication::Ack;
use crate::server::Server;

const AOF_IS_OFF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
const WAIT_ON_REPLICA: Error = Error::new(
    "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
     configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
);
const WAITAOF_ON_REPLICA: Error = Error::new(
    "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
     and are not propagated.",
);

pub struct Waiter {
    client: u64,
    log_offset: u64,
    wanted: Counts,
    deadline: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Counts {
    /// `Durable` for WAITAOF.
    ack: Ack,
    local: bool,
    replicas: usize,
}

pub fn wait(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let wanted = Counts { ack: Ack::Applied, local: false, replicas: integer(args[1])?.max(0) as usize };
    begin(server, id, wanted, args[2], reply)
}

pub fn waitaof(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (local, replicas) = (integer_in(args[1], 0..=1)? == 1, at_least(args[2], 0, Error::NOT_POSITIVE)?);
    begin(server, id, Counts { ack: Ack::Durable, local, replicas }, args[3], reply)
}

fn begin(server: &mut Server, id: ClientId, wanted: Counts, timeout: &[u8], reply: &mut Reply) -> Result {
    let timeout_ms = timeout_from_ms(timeout, server.clock.now_ms)?;
    let deadline = timeout_ms.and_then(|ms| server.clock.now.checked_add(Duration::from_millis(ms)));
    let client = &server.clients[id];
    let waiter = Waiter { client: client.serial, log_offset: client.log_offset, wanted, deadline };
    match server.outcome_of(&waiter) {
        Some(outcome) => outcome?.write(reply),
        None if !server.can_defer_reply(id) => server.counts_for(&waiter).write(reply),
        None => {
            server.defer_reply(id);
            if wanted.replicas > 0 {
                server.replication.ask_replicas(wanted.ack);
            }
            if wanted.ack == Ack::Durable {
                server.hand_on_log();
                server.persistence.disk.sync_soon();
            }
            server.persistence.durability_waits.push(waiter);
        }
    }
    Ok(())
}

impl Counts {
    fn write(self, reply: &mut Reply) {
        if self.ack == Ack::Durable {
            reply.array(2);
            reply.flag(self.local);
        }
        reply.integer(self.replicas);
    }
}

impl Persistence {
    /// When the event loop must next call [`Server::persist`], even if nothing happens.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.durability_waits.iter().filter_map(|waiter| waiter.deadline).min()
    }
}

impl Server {
    fn counts_for(&self, &Waiter { log_offset, wanted: Counts { ack, .. }, .. }: &Waiter) -> Counts {
        let local = self.persistence.durable_log_offset() >= Some(log_offset);
        Counts { ack, local, replicas: self.replication.count_replicas(ack, log_offset) }
    }

    /// `None` while it must go on waiting.
    fn outcome_of(&self, waiter @ Waiter { wanted, deadline, .. }: &Waiter) -> Option<Result<Counts>> {
        if !self.replication.is_primary {
            return Some(Err(if wanted.ack == Ack::Durable { WAITAOF_ON_REPLICA } else { WAIT_ON_REPLICA }));
        }
        if wanted.local && !self.config.appendonly {
            return Some(Err(AOF_IS_OFF));
        }
        let counts = self.counts_for(waiter);
        let is_met = (counts.local || !wanted.local) && counts.replicas >= wanted.replicas;
        (is_met || deadline.is_some_and(|deadline| deadline <= self.clock.now)).then_some(Ok(counts))
    }

    pub(super) fn answer_durability_waits(&mut self) {
        for waiter in std::mem::take(&mut self.persistence.durability_waits) {
            match self.outcome_of(&waiter) {
                _ if self.clients.with_serial(waiter.client).is_none() => {}
                None => self.persistence.durability_waits.push(waiter),
                Some(Ok(counts)) => self.send_deferred_reply(waiter.client, |reply| counts.write(reply)),
                Some(Err(error)) => {
                    self.send_deferred_reply(waiter.client, |reply| reply.error(error.as_bytes()))
                }
            }
        }
    }
}
