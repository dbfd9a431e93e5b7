//! A few places beyond `maxclients` for one user, so that whoever looks after a full server can still get in.
//!
//! Nothing tells who is connecting, so anyone may have a place until its first request. Unless that signs in as the
//! user, it gets the refusal that it would have got at once.

use std::time::Duration;

use pcache_commands::Args;

use super::{ClientId, State};
use crate::server::Server;

pub const RESERVE_CLIENTS: usize = 16;
pub(super) const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
const SIGN_IN_PATIENCE: Duration = Duration::from_secs(5);

impl Server {
    pub(super) fn is_full(&self) -> bool {
        self.clients.len() - self.clients.reserve.len() >= self.config.maxclients
    }

    /// Whether a newcomer can have a place. It may be that of the stranger who has been silent for longest.
    pub(super) fn make_room_in_reserve(&mut self) -> bool {
        if self.config.maxclients_reserve_user.is_empty() || self.access.is_open() {
            return false;
        }
        let mut staying = self
            .clients
            .reserve
            .iter()
            .copied()
            .filter(|&id| !matches!(self.clients[id].state, State::Closed));
        if staying.clone().count() < RESERVE_CLIENTS {
            return true;
        }
        let stranger = staying.find(|&id| self.is_stranger(id));
        stranger.inspect(|&id| self.turn_away(id)).is_some()
    }

    /// False, and the client is turned away, if it has no right to the place from which it makes this request.
    #[inline]
    pub fn may_keep_place(&mut self, id: ClientId, args: Args) -> bool {
        let signs_in = || {
            matches!(args, [command, user, _] if command.eq_ignore_ascii_case(b"AUTH")
                && *user == self.config.maxclients_reserve_user.as_bytes())
        };
        let may_stay = !self.is_stranger(id) || signs_in();
        if !may_stay {
            self.turn_away(id);
        }
        may_stay
    }

    pub(super) fn turn_away_silent_strangers(&mut self) {
        for id in self.clients.reserve.clone() {
            if self.is_stranger(id) && self.clock.now - self.clients[id].connected_at > SIGN_IN_PATIENCE {
                self.turn_away(id);
            }
        }
    }

    #[inline]
    fn is_stranger(&self, id: ClientId) -> bool {
        self.clients.reserve.contains(&id)
            && !self.clients[id].session.is_authenticated
            && !matches!(self.clients[id].state, State::Closed)
    }

    #[cold]
    fn turn_away(&mut self, id: ClientId) {
        self.stats.connections_rejected += 1;
        if let Some(connection) = &mut self.clients[id].connection {
            let _ = connection.send(TOO_MANY_CLIENTS.as_bytes());
        }
        self.close(id);
    }
}
