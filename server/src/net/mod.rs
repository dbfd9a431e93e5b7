//! Sockets: listening, accepting, reading and writing. Nothing here blocks.

mod certificates;
mod connection;
mod listeners;
mod tls;

pub use certificates::Certificates;
pub use connection::{Connection, Received};
pub use listeners::{Listeners, listen_on_all};
