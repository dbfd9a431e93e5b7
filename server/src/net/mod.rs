//! Sockets: listening, accepting, reading and writing. Nothing here blocks.

mod certificates;
mod client_tls;
mod connection;
mod listeners;
mod tls;

pub use certificates::Certificates;
pub use client_tls::client_config;
pub use connection::{Connection, Received};
pub use listeners::{Listeners, listen_on_all};
