//! MONITOR.

use pcache_commands::{Args, Error, Result};
use pcache_protocol::{Reply, quote};

use crate::client::ClientId;
use crate::dispatch::{Command, Row, admin_row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    vec![admin_row("monitor", 1, monitor).summary("Streams every command that the server runs")]
}

fn monitor(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    if server.clients[id].session.transaction.is_some() {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut server.clients[id].is_monitor, true) {
        server.clients.monitors.push(id);
        reply.ok();
    }
    Ok(())
}

impl Server {
    pub fn feed_monitors(&mut self, id: ClientId, command: &Command, args: Args) {
        let (client, time) = (&self.clients[id], crate::clock::unix_time());
        let source = match &client.connection {
            _ if self.scripting.is_running_for(id) => "lua".to_owned(),
            Some(connection) if connection.is_unix => {
                format!("unix:{}", connection.peer.trim_end_matches(":0"))
            }
            _ => client.peer().to_owned(),
        };
        let words: Vec<String> = super::without_secrets(command, args).into_iter().map(quote).collect();
        let line = format!(
            "{}.{:06} [{} {source}] {}",
            time.as_secs(),
            time.subsec_micros(),
            client.session.db,
            words.join(" ")
        );
        for monitor in self.clients.monitors.clone() {
            self.push_to(monitor, |reply| reply.status(&line));
        }
    }
}
