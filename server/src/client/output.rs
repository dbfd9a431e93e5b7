//! Sends replies: one write for each client in each turn, and none for a write that is not yet safe in the log.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use pcache_commands::Error;
use pcache_protocol::Reply;

use super::{ClientId, Replies, State};
use crate::replication::Link;
use crate::server::Server;

/// An emptied buffer that is larger than this is freed.
const KEPT_BYTES: usize = 64 * 1024;

/// Everything from `start` on waits until the log is safe up to `log_offset`.
struct Hold {
    start: usize,
    /// The bytes from `start` that are replies to writes, and how many replies they are.
    len: usize,
    replies: usize,
    log_offset: u64,
}

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    sent: usize,
    holds: VecDeque<Hold>,
    /// The last hold was made in this turn, so later writes may join it.
    is_hold_open: bool,
    /// The socket is full.
    pub(super) is_stalled: bool,
    pub(super) is_in_held_list: bool,
    over_soft_limit_since: Option<Instant>,
}

impl Output {
    pub fn unsent_bytes(&self) -> usize {
        self.reply.bytes.len().saturating_sub(self.sent)
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Holds a write's reply, which may be empty, and all after it.
    #[inline]
    pub fn hold(&mut self, reply: Range<usize>, log_offset: u64) {
        let (start, len, replies) = (reply.start, reply.len(), usize::from(!reply.is_empty()));
        match self.holds.back_mut() {
            Some(hold) if self.is_hold_open && hold.start + hold.len == start => {
                (hold.len, hold.replies, hold.log_offset) =
                    (hold.len + len, hold.replies + replies, log_offset);
            }
            _ => self.holds.push_back(Hold { start, len, replies, log_offset }),
        }
        self.is_hold_open = true;
    }

    /// Replaces the reply of each write that is not safe by `error`, and lets everything go.
    fn fail_holds(&mut self, safe_log_offset: u64, error: &Error) {
        let (old, mut copied) = (std::mem::take(&mut self.reply.bytes), 0);
        for hold in self.holds.drain(..).filter(|hold| hold.log_offset > safe_log_offset) {
            self.reply.bytes.extend(&old[copied..hold.start]);
            (0..hold.replies).for_each(|_| self.reply.error(error.as_bytes()));
            copied = hold.start + hold.len;
        }
        self.reply.bytes.extend(&old[copied..]);
    }

    fn sendable(&mut self, safe_log_offset: u64) -> &[u8] {
        self.is_hold_open = false;
        while self.holds.pop_front_if(|hold| hold.log_offset <= safe_log_offset).is_some() {}
        &self.reply.bytes[self.sent..self.holds.front().map_or(self.reply.bytes.len(), |hold| hold.start)]
    }

    fn advance(&mut self, len: usize) {
        self.sent += len;
        if self.sent >= self.unsent_bytes() {
            self.reply.bytes.drain(..self.sent);
            self.holds.iter_mut().for_each(|hold| hold.start -= self.sent);
            self.sent = 0;
            if self.reply.bytes.capacity() > KEPT_BYTES.max(4 * self.reply.bytes.len()) {
                self.reply.bytes.shrink_to_fit();
            }
        }
    }
}

impl Server {
    /// Lends a client's reply to `work`. Whatever is pushed to the client meanwhile follows the current reply.
    #[inline]
    pub fn with_reply<R>(&mut self, id: ClientId, work: impl FnOnce(&mut Self, &mut Reply) -> R) -> R {
        let client = &mut self.clients[id];
        client.is_running = true;
        let mut reply = Reply::new(client.output.reply.protocol);
        std::mem::swap(&mut reply, &mut client.output.reply);
        let result = work(self, &mut reply);
        self.collect_pushes(id, &mut reply);
        let client = &mut self.clients[id];
        (client.output.reply, client.is_running) = (reply, false);
        self.enforce_output_limit(id);
        self.clients.queue_to_send(id);
        result
    }

    /// Call between the commands of a running client.
    #[inline]
    pub fn collect_pushes(&mut self, id: ClientId, reply: &mut Reply) {
        let pushed = &mut self.clients[id].output.reply;
        pushed.protocol = reply.protocol;
        if !pushed.bytes.is_empty() {
            reply.bytes.append(&mut pushed.bytes);
        }
    }

    /// Sends a client something that it did not just ask for.
    pub fn push_to(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if !matches!(self.clients[id].state, State::Leaving | State::Closed) {
            write(&mut self.clients[id].output.reply);
            self.enforce_output_limit(id);
            self.clients.queue_to_send(id);
        }
    }

    /// Whether the running client's command is a request of its own, and wants a reply.
    pub fn can_defer_reply(&self, id: ClientId) -> bool {
        let client = &self.clients[id];
        client.connection.is_some()
            && client.session.transaction.is_none()
            && client.session.replies == Replies::On
            && !self.scripting.is_running_for(id)
    }

    /// Makes the running client wait for [`Self::send_deferred_reply`], which takes the serial returned here.
    pub fn defer_reply(&mut self, id: ClientId) -> u64 {
        self.clients[id].state = State::Deferred;
        self.clients[id].serial
    }

    /// Does nothing if the client has gone.
    pub fn send_deferred_reply(&mut self, serial: u64, write: impl FnOnce(&mut Reply)) {
        if let Some(id) =
            self.clients.with_serial(serial).filter(|&id| matches!(self.clients[id].state, State::Deferred))
        {
            self.push_to(id, write);
            self.clients.resume(id);
        }
    }

    pub(super) fn enforce_output_limit(&mut self, id: ClientId) {
        let (client, limits) = (&mut self.clients[id], &self.config.client_output_buffer_limit);
        let limit = if client.subscriptions.is_empty() { limits.normal } else { limits.pubsub };
        let (unsent, now) = (client.output.unsent_bytes(), self.clock.now);
        let since = &mut client.output.over_soft_limit_since;
        *since = (limit.soft_bytes > 0 && unsent >= limit.soft_bytes).then(|| since.unwrap_or(now));
        let is_over = (limit.hard_bytes > 0 && unsent >= limit.hard_bytes)
            || since.is_some_and(|since| now - since > Duration::from_secs(limit.soft_seconds));
        if is_over && client.link == Link::None && !matches!(client.state, State::Closed) {
            warning!(
                "Closing client {} from {}: its replies pass client-output-buffer-limit",
                client.serial,
                client.peer()
            );
            self.stats.output_buffer_disconnections += 1;
            self.close(id);
        }
        self.count_client_memory(id);
    }

    /// Releases the replies of every write logged before `log_offset`.
    pub fn set_safe_log_offset(&mut self, log_offset: u64) {
        if std::mem::replace(&mut self.safe_log_offset, log_offset) != log_offset {
            self.clients.retry_held();
        }
    }

    /// For when the log cannot become safe soon. A client that was held in this turn is reached in the next.
    pub fn fail_held_replies(&mut self, error: &Error) {
        let releasable = self.releasable_log_offset();
        for id in std::mem::take(&mut self.clients.held) {
            if let Some(client) = self.clients.get_mut(id) {
                client.output.is_in_held_list = false;
                // A running client's reply is lent out. It is listed again when it is next sent to.
                if !client.is_running {
                    client.output.fail_holds(releasable, error);
                }
                self.clients.queue_to_send(id);
            }
        }
    }

    pub fn send_replies(&mut self) {
        let mut queue = std::mem::take(&mut self.clients.to_send);
        for id in queue.drain(..) {
            if let Some(client) = self.clients.get_mut(id) {
                client.is_queued_to_send = false;
                if !client.is_running {
                    self.send_to(id);
                }
            }
        }
        queue.append(&mut self.clients.to_send);
        self.clients.to_send = queue;
    }

    /// May free the client, which must not be running.
    pub fn send_to(&mut self, id: ClientId) {
        let releasable = if self.clients[id].output.is_held() { self.releasable_log_offset() } else { 0 };
        let client = &mut self.clients[id];
        let output = &mut client.output;
        let is_closed = matches!(client.state, State::Closed);
        if let Some(connection) = client.connection.as_mut().filter(|_| !output.is_stalled && !is_closed) {
            let sendable = output.sendable(releasable);
            let Ok(sent) = connection.send(sendable) else { return self.free(id) };
            output.is_stalled = sent < sendable.len();
            output.advance(sent);
            self.stats.net_output_bytes += sent as u64;
            if sent > 0 {
                client.last_active_at = self.clock.now;
            }
        }
        if is_closed || (matches!(client.state, State::Leaving) && output.unsent_bytes() == 0) {
            return self.free(id);
        }
        if !output.holds.is_empty() && !std::mem::replace(&mut output.is_in_held_list, true) {
            self.clients.held.push(id);
        }
        if self.clients[id].awaits_drain && !self.must_drain_first(id) {
            self.clients.queue_to_run(id);
        }
        self.count_client_memory(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_go_out_in_order_as_far_as_the_log_is_safe() {
        let mut output = Output::default();
        output.reply.bytes.extend(b"read;write1;");
        output.hold(5..12, 100);
        assert_eq!(output.sendable(0), b"read;");
        output.advance(5);
        output.reply.bytes.extend(b"write2;read;");
        output.hold(12..19, 200);
        assert_eq!(output.sendable(99), b"");
        assert_eq!(output.sendable(100), b"write1;");
        output.advance(7);
        assert_eq!(output.sendable(200), b"write2;read;");
    }

    #[test]
    fn failing_replaces_only_the_replies_of_unsafe_writes() {
        let mut output = Output::default();
        output.reply.bytes.extend(b"safe;read;a;b;read;");
        output.hold(0..5, 100);
        [10..12, 12..12, 12..14].into_iter().for_each(|reply| output.hold(reply, 200));
        output.fail_holds(100, &Error::new("NO"));
        assert_eq!(output.sendable(100), b"safe;read;-NO\r\n-NO\r\nread;");
    }
}
