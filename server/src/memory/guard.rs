//! Keeps the server and its child under the memory limit, by holding writers back before the kernel would kill.
//!
//! Writes spend an allowance that is half of what was last measured to be spare. When it is spent, or a little
//! time has passed, the guard measures again. So it measures seldom with plenty of room, and often without.

use std::time::{Duration, Instant};

use pcache_commands::Args;

use super::meter::{Meter, Reading};
use super::pressure::{Response, Situation, reserve_bytes};
use crate::client::ClientId;
use crate::commands::Fields;
use crate::dispatch::Command;
use crate::event_loop::SLICE;
use crate::persistence::Cancel;
use crate::server::Server;

/// What a write may cost beyond its own bytes: with a child, the pages of the tables that it touches.
const WRITE_BYTES: u64 = 256;
const WRITE_BYTES_WITH_CHILD: u64 = 32 * 1024;
/// After this many in a row, a cancelled child counts as a failure and is reported.
const MAX_QUIET_CANCELS: u32 = 2;

pub struct Guard {
    meter: Meter,
    pub limit_bytes: Option<u64>,
    response: Response,
    allowance_bytes: u64,
    /// The most that one reply could take without the child being cancelled.
    pub reply_room_bytes: u64,
    next_check: Instant,
    /// The running child's process id, and the headroom when it began.
    child: Option<(u32, u64)>,
    cancels_in_a_row: u32,
    was_child_cancelled: bool,
    held_since: Option<Instant>,
    pub totals: Totals,
}

#[derive(Default)]
pub struct Totals {
    least_headroom_bytes: Option<u64>,
    writers_held: Duration,
    longest_hold: Duration,
    cancelled_children: u64,
}

impl Guard {
    pub fn new() -> Self {
        Self {
            meter: Meter::new(),
            limit_bytes: None,
            response: Response::Allow,
            allowance_bytes: 0,
            reply_room_bytes: 0,
            next_check: Instant::now(),
            child: None,
            cancels_in_a_row: 0,
            was_child_cancelled: false,
            held_since: None,
            totals: Totals::default(),
        }
    }

    #[inline]
    pub fn is_holding(&self) -> bool {
        matches!(self.response, Response::HoldWriters | Response::CancelChild)
    }

    pub fn is_refusing_growth(&self) -> bool {
        self.response == Response::RefuseGrowth
    }

    /// When the event loop must wake for it.
    pub fn next_deadline(&self) -> Option<Instant> {
        (self.limit_bytes.is_some() && (self.child.is_some() || self.is_holding())).then_some(self.next_check)
    }
}

impl Server {
    /// Call when the limit may have changed.
    pub fn refresh_memory_limit(&mut self) {
        let guard = &mut self.memory.guard;
        let limit = guard.meter.refresh_limit(self.config.memory_limit);
        if std::mem::replace(&mut guard.limit_bytes, limit) != limit {
            match limit {
                Some(bytes) => notice!("Keeping the server and its child within {bytes} bytes of memory"),
                None => notice!("There is no memory limit any more"),
            }
            self.check_headroom(0);
        }
    }

    /// Call once a turn, after any fork.
    pub fn guard_memory(&mut self) {
        let guard = &self.memory.guard;
        let has_child_changed = guard.child.map(|(pid, _)| pid) != self.persistence.child_pid();
        if guard.limit_bytes.is_some() && (has_child_changed || self.clock.now >= guard.next_check) {
            self.check_headroom(0);
        }
    }

    /// Whether a request that may write can run now.
    #[inline]
    pub fn weigh_write(&mut self, id: ClientId, command: &Command, args: Args) -> Response {
        if self.memory.guard.limit_bytes.is_none() || self.memory.guard.response != Response::Allow {
            return self.memory.guard.response;
        }
        let has_child = self.persistence.has_child();
        let (own_bytes, elements) = self.write_size(id, command, args);
        let cost = own_bytes + elements * if has_child { WRITE_BYTES_WITH_CHILD } else { WRITE_BYTES };
        let guard = &mut self.memory.guard;
        match guard.allowance_bytes.checked_sub(cost) {
            Some(left) if self.clock.now < guard.next_check && has_child == guard.child.is_some() => {
                guard.allowance_bytes = left;
                Response::Allow
            }
            _ => self.check_headroom(if has_child { cost } else { own_bytes }),
        }
    }

    /// The bytes that a request adds, and about how many elements it touches.
    #[inline]
    pub fn write_size(&self, id: ClientId, command: &Command, args: Args) -> (u64, u64) {
        let session = &self.clients[id].session;
        let db = &self.store.keyspace.dbs[session.db];
        // Once in the data, and once in the log.
        let mut bytes = 2 * args.iter().map(|arg| arg.len()).sum::<usize>();
        let mut elements = (args.len() / 4).max(1);
        bytes += command.growth.map_or(0, |estimate| estimate(db, args));
        if let Some(transaction) = session.transaction.as_ref().filter(|_| command.controls_transaction) {
            (bytes, elements) = (2 * transaction.size_bytes, transaction.queued.len());
            let estimates = transaction.queued.iter().filter_map(|(command, args)| {
                Some(command.growth?(db, &Vec::from_iter(args.iter().map(Vec::as_slice))))
            });
            bytes += estimates.max().unwrap_or(0);
        }
        (bytes as u64, elements as u64)
    }

    /// Measures and acts. Returns the response to a write that needs `wanted_bytes`.
    fn check_headroom(&mut self, wanted_bytes: u64) -> Response {
        let Some(situation) = self.assess(wanted_bytes) else {
            self.respond(Response::Allow);
            return Response::Allow;
        };
        let response = situation.response();
        let (guard, (allowance, period)) = (&mut self.memory.guard, situation.allowance());
        (guard.allowance_bytes, guard.next_check) =
            (allowance.saturating_sub(wanted_bytes), Instant::now() + period);
        guard.reply_room_bytes = situation.headroom_bytes.saturating_sub(situation.cancel_bytes());
        let least = guard.totals.least_headroom_bytes.get_or_insert(situation.headroom_bytes);
        *least = situation.headroom_bytes.min(*least);
        self.respond(response);
        let to_this_write = situation.response_to(wanted_bytes);
        if to_this_write == Response::HoldWriters {
            self.memory.guard.held_since.get_or_insert_with(Instant::now);
        }
        to_this_write
    }

    fn read_meter(&mut self) -> Option<Reading> {
        self.memory.guard.meter.read(self.persistence.child_pages())
    }

    /// Measures, and first gives back what can be given back if memory is getting short.
    fn assess(&mut self, wanted_bytes: u64) -> Option<Situation> {
        let limit_bytes = self.memory.guard.limit_bytes?;
        let reserve = reserve_bytes(limit_bytes);
        let mut reading = self.read_meter()?;
        let (_, lag_bytes) = self.replication.buffer_bytes(self.config.repl_backlog_size);
        let mut returning_bytes = reading.dirty_bytes + self.unwritten_log_bytes() + lag_bytes as u64;
        returning_bytes += self.memory.unevicted_bytes as u64;
        if reading.headroom_bytes < 3 * reserve && reading.dirty_bytes > reserve / 2 {
            self.sync_log_soon();
        }
        if reading.headroom_bytes < 2 * reserve + wanted_bytes {
            returning_bytes += self.reclaim(Instant::now() + SLICE);
            reading = self.read_meter()?;
        }
        let (guard, pid) = (&mut self.memory.guard, self.persistence.child_pid());
        if guard.child.map(|(known, _)| known) != pid {
            if guard.child.is_some() && !std::mem::take(&mut guard.was_child_cancelled) {
                guard.cancels_in_a_row = 0;
            }
            guard.child = pid.map(|pid| (pid, reading.headroom_bytes));
        }
        Some(Situation {
            limit_bytes,
            headroom_bytes: reading.headroom_bytes,
            headroom_at_fork: guard.child.map(|(_, headroom)| headroom),
            was_cancelled_before: guard.cancels_in_a_row > 0,
            returning_bytes,
        })
    }

    fn respond(&mut self, response: Response) {
        let guard = &mut self.memory.guard;
        let before = std::mem::replace(&mut guard.response, response);
        let now = Instant::now();
        if guard.is_holding() {
            guard.held_since.get_or_insert(now);
        } else {
            if let Some(since) = guard.held_since.take() {
                guard.totals.writers_held += now - since;
                guard.totals.longest_hold = guard.totals.longest_hold.max(now - since);
            }
            self.clients.resume_postponed();
        }
        match response {
            Response::CancelChild => self.cancel_child_for_memory(),
            Response::RefuseGrowth if before == Response::Allow => {
                warning!("Refusing writes that need memory: almost all of the memory limit is in use");
            }
            _ => {}
        }
    }

    fn cancel_child_for_memory(&mut self) {
        let guard = &mut self.memory.guard;
        if std::mem::replace(&mut guard.was_child_cancelled, true) {
            return;
        }
        guard.cancels_in_a_row += 1;
        guard.totals.cancelled_children += 1;
        warning!("Cancelling the child: memory is running out although writers are held");
        let why = match guard.cancels_in_a_row {
            ..=MAX_QUIET_CANCELS => Cancel::Retry,
            _ => Cancel::Failed(std::io::Error::other("there is not enough memory under the limit")),
        };
        self.cancel_child(why);
    }

    pub(super) fn guard_info(&mut self, fields: &mut Fields) {
        let headroom = self.read_meter().map(|reading| reading.headroom_bytes);
        let guard = &self.memory.guard;
        let (totals, held_now) =
            (&guard.totals, guard.held_since.map_or(Duration::ZERO, |since| since.elapsed()));
        fields.bytes("memory_limit", guard.limit_bytes.unwrap_or(0));
        if let Some(headroom) = headroom {
            fields.bytes("memory_headroom", headroom);
            fields.add("memory_headroom_min", totals.least_headroom_bytes.unwrap_or(headroom).min(headroom));
        }
        fields.add("writers_held", u8::from(guard.is_holding()));
        fields.add("writers_held_total_ms", (totals.writers_held + held_now).as_millis());
        fields.add("writers_held_max_ms", totals.longest_hold.max(held_now).as_millis());
        fields.add("children_cancelled_for_memory", totals.cancelled_children);
    }
}
