//! Sockets: listening, accepting, reading and writing. Nothing here blocks.

mod connection;
mod listeners;

pub use connection::{Connection, Received};
pub use listeners::Listeners;
