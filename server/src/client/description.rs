//! A client as CLIENT LIST, CLIENT INFO and ACL LOG show it.

use super::{Client, ClientId, State};
use crate::pubsub::Kind;
use crate::replication::Link;
use crate::server::Server;
use crate::tracking::redirect_number;

fn flag_letters(client: &Client) -> String {
    let tracker = client.tracker.as_deref();
    let letters = [
        ('O', client.is_monitor),
        ('S', client.link == Link::ToReplica),
        ('M', client.link == Link::ToPrimary),
        ('P', !client.subscriptions.is_empty()),
        ('x', client.session.transaction.is_some()),
        ('b', client.is_waiting()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.is_redirect_broken)),
        ('B', tracker.is_some_and(|tracker| tracker.is_broadcast)),
        ('d', client.watching.is_broken),
        ('c', matches!(client.state, State::Leaving)),
        ('U', client.connection.as_ref().is_some_and(|connection| connection.is_unix)),
        ('e', client.session.no_evict && client.link == Link::None),
        ('T', client.session.no_touch),
    ];
    let set: String = letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if set.is_empty() { "N".into() } else { set }
}

impl Server {
    /// A line of CLIENT LIST, without its end.
    pub fn describe_client(&self, id: ClientId) -> String {
        let client = &self.clients[id];
        let (connection, session, text) =
            (client.connection.as_ref(), &client.session, String::from_utf8_lossy);
        let (transaction, unsent) = (session.transaction.as_ref(), client.output.unsent_bytes());
        let user = self.user_name(id);
        let fields: [(&str, &dyn std::fmt::Display); _] = [
            ("id", &client.serial),
            ("addr", &client.peer()),
            ("laddr", &connection.map_or("", |connection| &connection.local)),
            ("fd", &connection.map_or(-1, |connection| connection.fd())),
            ("name", &text(&session.name)),
            ("age", &(self.clock.now - client.connected_at).as_secs()),
            ("idle", &(self.clock.now - client.last_active_at).as_secs()),
            ("flags", &flag_letters(client)),
            ("db", &session.db),
            ("sub", &client.subscriptions.of(Kind::Channel).len()),
            ("psub", &client.subscriptions.of(Kind::Pattern).len()),
            ("ssub", &client.subscriptions.of(Kind::Shard).len()),
            ("multi", &transaction.map_or(-1, |transaction| transaction.queued.len() as i64)),
            ("qbuf", &client.input.len()),
            ("qbuf-free", &(client.input.capacity() - client.input.len())),
            // Arguments are parts of the query buffer, and replies are one buffer rather than a list.
            ("argv-mem", &0),
            ("multi-mem", &client.transaction_bytes()),
            ("rbs", &client.output.reply.bytes.capacity()),
            ("rbp", &client.output.reply.bytes.len()),
            ("obl", &unsent),
            ("oll", &0),
            ("omem", &unsent),
            ("tot-mem", &client.memory_bytes()),
            ("events", &if unsent > 0 { "rw" } else { "r" }),
            ("cmd", &client.last_command.map_or("NULL", |command| command.spec.name)),
            ("user", &text(&user)),
            ("redir", &redirect_number(client.tracker.as_deref())),
            ("resp", &if client.output.reply.is_resp3() { 3 } else { 2 }),
            ("lib-name", &text(&client.library_name)),
            ("lib-ver", &text(&client.library_version)),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}
