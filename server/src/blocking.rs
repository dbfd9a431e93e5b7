//! Clients that wait for a key. When it changes, their commands run again in the order in which they came.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use pcache_commands::{Args, Wait};
use pcache_protocol::Reply;

use crate::client::{ClientId, State};
use crate::dispatch::Command;
use crate::key_events::DbKey;
use crate::server::Server;

pub struct Blocked {
    command: &'static Command,
    request: Vec<Vec<u8>>,
    wait: Wait,
    deadline: Option<Instant>,
}

#[derive(Default)]
pub struct Blocking {
    waiters: HashMap<DbKey, VecDeque<ClientId>>,
    deadlines: BTreeSet<(Instant, ClientId)>,
    changed: VecDeque<DbKey>,
    /// How many clients want to hear of a key that is gone.
    awaiting_removal: usize,
    is_serving: bool,
}

impl Blocking {
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.waiters.len()
    }

    pub fn timed_count(&self) -> usize {
        self.deadlines.len()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    pub fn note_change(&mut self, db: usize, key: Vec<u8>) {
        let key = (db, key);
        if self.waiters.contains_key(&key) && self.changed.back() != Some(&key) {
            self.changed.push_back(key);
        }
    }

    /// For commands that replace a whole database.
    pub fn note_all_changed(&mut self, db: usize) {
        self.changed.extend(self.waiters.keys().filter(|key| key.0 == db).cloned());
    }
}

impl Server {
    /// What a client is blocked in.
    pub fn blocked_request(&self, id: ClientId) -> Option<(&'static Command, Vec<&[u8]>)> {
        let State::Blocked(blocked) = &self.clients[id].state else { return None };
        Some((blocked.command, blocked.request.iter().map(Vec::as_slice).collect()))
    }

    pub fn block(&mut self, id: ClientId, command: &'static Command, args: Args, mut wait: Wait) {
        let request = wait.retry.take().unwrap_or_else(|| args.iter().map(|arg| arg.to_vec()).collect());
        let deadline = wait.timeout_ms.and_then(|ms| self.clock.now.checked_add(Duration::from_millis(ms)));
        wait.keys.sort();
        wait.keys.dedup();
        let client = &mut self.clients[id];
        if !matches!(client.state, State::Ready) {
            return;
        }
        for key in &wait.keys {
            self.blocking.waiters.entry((client.session.db, key.clone())).or_default().push_back(id);
        }
        self.blocking.deadlines.extend(deadline.map(|deadline| (deadline, id)));
        self.blocking.awaiting_removal += usize::from(wait.wake_when_gone);
        client.state = State::Blocked(Box::new(Blocked { command, request, wait, deadline }));
        self.update_observed();
    }

    /// Takes a client out of the queues, if it is blocked. True if it was.
    pub fn stop_waiting(&mut self, id: ClientId) -> bool {
        let client = &mut self.clients[id];
        if !matches!(client.state, State::Blocked(_)) {
            return false;
        }
        let State::Blocked(blocked) = std::mem::take(&mut client.state) else { unreachable!("just matched") };
        for key in blocked.wait.keys {
            let key = (client.session.db, key);
            let waiters =
                self.blocking.waiters.get_mut(&key).expect("a blocked client is in its keys' queues");
            waiters.remove(waiters.iter().position(|&waiter| waiter == id).expect("and in this one"));
            if waiters.is_empty() {
                self.blocking.waiters.remove(&key);
            }
        }
        if let Some(deadline) = blocked.deadline {
            self.blocking.deadlines.remove(&(deadline, id));
        }
        self.blocking.awaiting_removal -= usize::from(blocked.wait.wake_when_gone);
        client.last_active_at = self.clock.now;
        self.update_observed();
        true
    }

    /// Ends a client's wait with the given reply. True if it was waiting.
    pub fn unblock(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) -> bool {
        let was_blocked = self.stop_waiting(id);
        if was_blocked {
            if self.clients[id].session.take_reply() {
                self.push_to(id, write);
            }
            self.clients.resume(id);
        }
        was_blocked
    }

    pub fn time_out_blocked_clients(&mut self) {
        while let Some(&(_, id)) =
            self.blocking.deadlines.first().filter(|&&(deadline, _)| deadline <= self.clock.now)
        {
            self.unblock(id, Reply::null_array);
        }
    }

    pub fn serve_blocked_clients(&mut self) {
        // A served command may feed another key, which this same loop then reaches.
        if std::mem::replace(&mut self.blocking.is_serving, true) {
            return;
        }
        while let Some(key) = self.blocking.changed.pop_front() {
            self.serve_waiters_of(&key);
        }
        self.blocking.is_serving = false;
    }

    fn serve_waiters_of(&mut self, key: &DbKey) {
        let mut at = 0;
        while let Some(&id) = self.blocking.waiters.get(key).and_then(|waiters| waiters.get(at)) {
            let kind = self.store.keyspace.dbs[key.0].get(&key.1).map(|entry| entry.kind());
            if kind.is_none() && self.blocking.awaiting_removal == 0 {
                break;
            }
            let State::Blocked(blocked) = &self.clients[id].state else {
                unreachable!("only blocked clients are queued")
            };
            let is_worth_trying = kind == Some(blocked.wait.kind) || blocked.wait.wake_when_gone;
            let (command, request) = (blocked.command, blocked.request.clone());
            if !(is_worth_trying && self.retry(id, command, &request)) {
                at += 1;
            }
        }
    }

    /// True if the client has left the queues.
    fn retry(&mut self, id: ClientId, command: &'static Command, request: &[Vec<u8>]) -> bool {
        // What it popped would be lost with its connection.
        if self.clients[id].is_hung_up() {
            self.close(id);
            return true;
        }
        let args: Vec<&[u8]> = request.iter().map(Vec::as_slice).collect();
        let is_served = self.with_reply(id, |server, reply| {
            let start = reply.bytes.len();
            let is_served = server.run_admitted(id, command, &args, reply).is_none();
            if is_served && !server.clients[id].session.take_reply() {
                reply.bytes.truncate(start);
            }
            is_served
        });
        if is_served {
            self.stop_waiting(id);
            self.clients.resume(id);
        }
        !matches!(self.clients[id].state, State::Blocked(_))
    }
}
