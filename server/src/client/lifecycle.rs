//! How clients come and go.

use std::time::Duration;

use mio::Token;

use super::reserve::TOO_MANY_CLIENTS;
use super::{ClientId, Session, State};
use crate::net::Connection;
use crate::replication::Link;
use crate::server::Server;

const PROTECTED_MODE: &str = "-DENIED The server is running in protected mode: it has no password, so it accepts \
    connections only from the loopback interface. Set a password with requirepass or ACL, or set protected-mode no.\r\n";

/// Long enough that a client which sends its writes and leaves still has them run after a usual wait.
const HUNG_UP_PATIENCE: Duration = Duration::from_secs(1);

impl Server {
    pub fn accept_clients(&mut self) {
        while let Some(connection) = self.listeners.accept(&self.config) {
            self.stats.connections_received += 1;
            self.admit_connection(connection);
        }
    }

    fn admit_connection(&mut self, mut connection: Connection) {
        let is_open_to_all = self.access.is_open();
        let is_full = self.is_full();
        let refusal = if is_full && !self.make_room_in_reserve() {
            Some(TOO_MANY_CLIENTS)
        } else {
            (self.config.protected_mode && is_open_to_all && !connection.is_local).then_some(PROTECTED_MODE)
        };
        if let Some(refusal) = refusal {
            self.stats.connections_rejected += 1;
            let _ = connection.send(refusal.as_bytes());
            return;
        }
        verbose!("Accepted {}", connection.peer);
        match self.add_client(connection) {
            Ok(id) => self.clients.reserve.extend(is_full.then_some(id)),
            Err(error) => warning!("Cannot watch a client's socket: {error}"),
        }
    }

    /// Closes the connections that `tls-allow-plaintext` no longer allows. `cause` still gets its reply.
    pub fn close_plaintext_clients(&mut self, cause: ClientId) {
        let is_refused = |connection: &Connection| {
            connection.is_plaintext_on(self.config.tls_port)
                && !self.config.tls_allow_plaintext.allows(connection.is_local)
        };
        let refused =
            self.clients.iter().filter(|(_, client)| client.connection.as_ref().is_some_and(is_refused));
        for id in refused.map(|(id, _)| id).collect::<Vec<_>>() {
            self.close_because_of(id, cause);
        }
    }

    /// Serves a connection that this server opened, from which `input` has already been read.
    pub fn adopt_connection(&mut self, connection: Connection, input: Vec<u8>) -> std::io::Result<ClientId> {
        let id = self.add_client(connection)?;
        (self.clients[id].input, self.clients[id].may_have_input) = (input, true);
        self.clients.queue_to_run(id);
        Ok(id)
    }

    fn add_client(&mut self, connection: Connection) -> std::io::Result<ClientId> {
        if let Some(limit) = self.memory.guard.limit_bytes {
            connection.limit_kernel_buffers(limit);
        }
        let id = self.clients.add(self.clock.now);
        let registered = connection.register(self.poll.registry(), Token(id.0));
        self.clients[id].connection = Some(connection);
        self.reset_session(id);
        registered.inspect_err(|_| self.close(id)).map(|()| id)
    }

    /// Puts a client back as it was when it connected.
    pub fn reset_session(&mut self, id: ClientId) {
        self.unwatch_all(id);
        self.unsubscribe_all(id);
        self.stop_tracking(id);
        if std::mem::take(&mut self.clients[id].is_monitor) {
            self.clients.monitors.retain(|&monitor| monitor != id);
        }
        let account =
            self.clients[id].connection.as_ref().map(|_| self.access.users.default_account().clone());
        self.clients[id].session =
            Session { account, is_authenticated: self.access.is_open(), ..Session::default() };
    }

    pub fn close_after_reply(&mut self, id: ClientId) {
        if !matches!(self.clients[id].state, State::Closed) {
            self.leave(id, State::Leaving);
        }
    }

    /// Closes a client for a command of `cause`, who still gets the reply if it is the one closed.
    pub fn close_because_of(&mut self, id: ClientId, cause: ClientId) {
        if id == cause { self.close_after_reply(id) } else { self.close(id) }
    }

    /// Drops a client with whatever it has yet to receive.
    pub fn close(&mut self, id: ClientId) {
        self.leave(id, State::Closed);
    }

    fn leave(&mut self, id: ClientId, state: State) {
        self.stop_waiting(id);
        self.clients[id].state = state;
        self.count_client_memory(id);
        self.clients.queue_to_send(id);
    }

    /// Must not be called for a client that is running.
    pub fn free(&mut self, id: ClientId) {
        self.stop_waiting(id);
        self.reset_session(id);
        if let Some(connection) = self.clients.remove(id).connection {
            verbose!("Client {} has gone", connection.peer);
            connection.close(self.poll.registry());
        }
    }

    /// Applies the limits that depend on time to some clients, so that each is seen about once a second.
    pub fn check_clients(&mut self) {
        self.turn_away_silent_strangers();
        let share = (self.clients.len() / self.config.hz as usize).max(16);
        let next = self.clients.by_serial.range(self.clients.check_cursor..).take(share);
        let ids: Vec<ClientId> = next.map(|(_, &id)| id).collect();
        self.clients.check_cursor = ids.get(share - 1).map_or(0, |&last| self.clients[last].serial + 1);
        for id in ids {
            self.enforce_output_limit(id);
            let client = &mut self.clients[id];
            let idle = self.clock.now - client.last_active_at;
            if idle > Duration::from_secs(2) && client.output.reply.bytes.is_empty() {
                client.output.reply.bytes = Vec::new();
            }
            let may_time_out = matches!(client.state, State::Ready | State::Leaving)
                && client.connection.is_some()
                && client.subscriptions.is_empty()
                && client.link == Link::None
                && !client.is_monitor;
            // A writer that has given up waiting would otherwise keep its place under maxclients.
            if matches!(client.state, State::Postponed) && client.is_hung_up() && idle > HUNG_UP_PATIENCE {
                self.close(id);
            } else if may_time_out && self.config.timeout > 0 && idle.as_secs() > self.config.timeout {
                verbose!("Closing idle client {}", client.peer());
                self.close(id);
            }
        }
    }
}
