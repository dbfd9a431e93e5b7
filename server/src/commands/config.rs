//! CONFIG. Most settings are read where they are used; the rest are put into effect here.

use pcache_commands::{Args, Error, Result};
use pcache_config::{Config, SetError};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::diagnosis::Stats;
use crate::dispatch::{Row, admin_row};
use crate::net::Certificates;
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    vec![
        admin_row("config|get pattern ...", -3, get).summary("Reads settings"),
        admin_row("config|set name value ...", -4, set).summary("Changes settings, all or none"),
        admin_row("config|rewrite", 2, rewrite)
            .summary("Writes the settings to the file that they came from"),
        admin_row("config|resetstat", 2, resetstat).summary("Zeroes the counters of INFO"),
    ]
}

fn get(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let found = server.config.get(&args[2..]);
    reply.map(found.len());
    found.iter().for_each(|(name, value)| reply.field(name).bulk(value));
    Ok(())
}

fn set(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let refusal = |error: SetError| Error::from(format!("ERR {error}"));
    let update = server.config.set(pairs, server.clients[id].is_local()).map_err(refusal)?;
    let old = std::mem::replace(&mut server.config, update.config);
    if let Err(error) = server.apply_settings(&old, &update.named) {
        let refused = std::mem::replace(&mut server.config, old);
        if let Err(error) = server.apply_settings(&refused, &update.named) {
            warning!("Cannot go back to the old settings: {error}");
        }
        return Err(refusal(error));
    }
    // Not in `apply_settings`, which could not give the default user its old passwords back.
    server.access.follow(&server.config, &update.named);
    if update.named.contains(&"tls-allow-plaintext") {
        server.close_plaintext_clients(id);
    }
    update.warning.iter().for_each(|text| warning!("{text}"));
    reply.ok();
    Ok(())
}

impl Server {
    /// Makes the server follow `self.config` where that differs from `old`. What can fail comes first, and must be
    /// undone by a second call with the two swapped. `named` are the settings that CONFIG SET was given.
    fn apply_settings(&mut self, old: &Config, named: &[&str]) -> std::result::Result<(), SetError> {
        let failed = |name: &str, reason: String| SetError::Failed { name: name.into(), reason };
        let new = &self.config;
        if new.maxclients > old.maxclients {
            let room = crate::process::make_room_for(new.maxclients);
            if room < new.maxclients {
                let reason = format!(
                    "The operating system is not able to handle the specified number of clients, try with {room}"
                );
                return Err(failed("maxclients", reason));
            }
        }
        // Naming a TLS setting reads the files again, even if it has not changed.
        if let Some(name) = named.iter().find(|name| name.starts_with("tls-")) {
            self.listeners.certificates =
                Certificates::load(new).map_err(|error| failed(name, format!("{error:#}")))?;
        }
        if (new.port, new.tls_port, &new.bind) != (old.port, old.tls_port, &old.bind) {
            let name = named.iter().find(|name| name.ends_with("port")).unwrap_or(&"bind");
            self.listeners
                .reopen_tcp(new, self.poll.registry())
                .map_err(|error| failed(name, error.to_string()))?;
        }
        self.follow_data_dir().map_err(|reason| failed("dir", reason))?;
        crate::log::set_level(self.config.loglevel);
        self.update_observed();
        self.refresh_gate();
        self.refresh_memory_limit();
        Ok(())
    }
}

fn rewrite(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.config.user = server.access.config_lines(&server.config);
    server.config.rewrite().map_err(|error| format!("ERR {error}"))?;
    reply.ok();
    Ok(())
}

fn resetstat(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.stats = Stats::new(server.commands.len());
    server.store.effects.stats = Default::default();
    server.memory.guard.totals = Default::default();
    server.persistence.reset_counters();
    reply.ok();
    Ok(())
}
