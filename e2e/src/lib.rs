//! The harness for end-to-end tests. It acts as a user does: through kubectl and a Redis client.
//!
//! Each test makes a [`Namespace`] and stays inside it, so tests run side by side. Everything here panics on
//! failure, saying what it was waiting for; the `try_` forms return the error instead.

mod cache;
mod client;
mod cluster;
mod keys;
mod ledger;
mod namespace;
pub mod operator;
mod outage;
pub mod replicas;
mod scrape;
mod stamps;
mod toolbox;
mod wait;

pub use cache::{Cache, condition};
pub use client::Client;
pub use cluster::{busybox_image, is_local, kubectl, try_crash, try_kubectl};
pub use keys::{assert_keys, write_keys};
pub use ledger::{Ledger, Load};
pub use namespace::Namespace;
pub use outage::Outage;
pub use scrape::scrape;
pub use stamps::Neighbour;
pub use toolbox::Toolbox;
pub use wait::eventually;
