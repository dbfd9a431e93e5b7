//! SLOWLOG.

use std::collections::VecDeque;
use std::time::Duration;

use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use crate::client::ClientId;
use crate::dispatch::{Row, row};
use crate::server::Server;

const KEPT_ARGS: usize = 32;
const KEPT_ARG_BYTES: usize = 128;

pub fn commands() -> Vec<Row> {
    let flags = Flags::ADMIN | Flags::LOADING | Flags::STALE;
    vec![
        row(Group::SERVER, "slowlog|get [count]", -2, flags, get).summary("Lists the latest slow commands"),
        row(Group::SERVER, "slowlog|len", 2, flags, len).summary("Counts the slow commands kept"),
        row(Group::SERVER, "slowlog|reset", 2, flags, reset).summary("Forgets the slow commands"),
    ]
}

struct SlowCommand {
    number: u64,
    unix_seconds: i64,
    took: Duration,
    args: Vec<Vec<u8>>,
    peer: String,
    client_name: Vec<u8>,
}

#[derive(Default)]
pub struct Slowlog {
    /// The latest first.
    commands: VecDeque<SlowCommand>,
    next_number: u64,
}

fn abridged(args: Args) -> Vec<Vec<u8>> {
    let shown = if args.len() > KEPT_ARGS { KEPT_ARGS - 1 } else { args.len() };
    let start = args[..shown].iter().map(|arg| match arg.split_at_checked(KEPT_ARG_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    });
    start
        .chain(
            (shown < args.len()).then(|| format!("... ({} more arguments)", args.len() - shown).into_bytes()),
        )
        .collect()
}

impl Server {
    pub(super) fn log_slow_command(&mut self, id: ClientId, args: Args, took: Duration) {
        let (client, log) = (&self.clients[id], &mut self.slowlog);
        log.commands.push_front(SlowCommand {
            number: log.next_number,
            unix_seconds: self.clock.now_ms / 1000,
            took,
            args: abridged(args),
            peer: client.peer().to_owned(),
            client_name: client.session.name.clone(),
        });
        log.next_number += 1;
        log.commands.truncate(self.config.slowlog_max_len);
    }
}

fn get(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let count = match args[2..] {
        [] => 10,
        [count] => parse_i64(count)
            .filter(|&count| count >= -1)
            .ok_or(Error::new("ERR count should be greater than or equal to -1"))?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let shown = server.slowlog.commands.iter().take(count.try_into().unwrap_or(usize::MAX));
    reply.array(shown.len());
    for command in shown {
        reply.array(6);
        reply.integer(command.number);
        reply.integer(command.unix_seconds);
        reply.integer(command.took.as_micros());
        reply.bulk_array(&command.args);
        reply.bulk(&command.peer);
        reply.bulk(&command.client_name);
    }
    Ok(())
}

fn len(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(server.slowlog.commands.len());
    Ok(())
}

fn reset(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.slowlog.commands.clear();
    reply.ok();
    Ok(())
}
