//! Cluster and modules, which answer as in a Redis without them.

use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::dispatch::{Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let summary = "Answers that cluster support is disabled";
    let mode = |name, flags| {
        row(Group::CLUSTER, name, 1, flags | Flags::FAST, no_cluster)
            .categories(Categories::CONNECTION)
            .summary(summary)
    };
    let admin = Flags::ADMIN | Flags::NOSCRIPT;
    let load = |usage, arity| {
        row(Group::SERVER, usage, arity, admin, no_modules).summary("Answers that modules are not allowed")
    };
    vec![
        row(Group::CLUSTER, "cluster subcommand ...", -2, Flags::STALE, no_cluster).summary(summary),
        mode("asking", Flags::empty()),
        mode("readonly", Flags::LOADING | Flags::STALE),
        mode("readwrite", Flags::LOADING | Flags::STALE),
        row(Group::SERVER, "module|list", 2, admin, list_modules).summary("Lists no modules"),
        load("module|load path [argument ...]", -3),
        load("module|loadex path [option ...]", -3),
        load("module|unload name", 3),
    ]
}

fn no_cluster(_: &mut Server, _: ClientId, _: Args, _: &mut Reply) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn no_modules(_: &mut Server, _: ClientId, _: Args, _: &mut Reply) -> Result {
    Err(Error::new("ERR MODULE command not allowed. This server has no module support."))
}

fn list_modules(_: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}
