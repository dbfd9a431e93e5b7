//! The commands that are about the server or the connection rather than the data.

mod absent;
mod client;
mod config;
mod connection;
mod database;
mod debug;
mod info;
mod introspection;
mod migrate;
#[cfg(test)]
mod reference;

use crate::dispatch::Row;

pub use info::Fields;

pub fn all() -> Vec<Row> {
    [
        absent::commands(),
        client::commands(),
        config::commands(),
        connection::commands(),
        database::commands(),
        debug::commands(),
        info::commands(),
        introspection::commands(),
        migrate::commands(),
        crate::access::commands(),
        crate::diagnosis::commands(),
        crate::memory::commands(),
        crate::persistence::commands(),
        crate::pubsub::commands(),
        crate::replication::commands(),
        crate::scripting::commands(),
        crate::tracking::commands(),
        crate::transactions::commands(),
    ]
    .concat()
}
