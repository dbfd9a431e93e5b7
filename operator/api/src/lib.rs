//! The pcache.dev resource types.
//!
//! Doc comments on fields become the text of `kubectl explain` and of docs/api.md. Every rule that can be
//! checked without looking at a running cache is a CEL rule here, so that `kubectl apply` refuses the mistake.

#![expect(clippy::duplicated_attributes, reason = "printer columns repeat their type")]

mod access;
mod backup;
mod bootstrap;
mod cache;
pub mod conditions;
mod crd;
mod destination;
pub mod names;
mod persistence;
mod pod;
mod quantity;
mod replication;
mod restore;
mod status;

pub use access::*;
pub use backup::*;
pub use bootstrap::*;
pub use cache::*;
pub use crd::crds;
pub use destination::*;
pub use persistence::*;
pub use pod::*;
pub use quantity::Quantity;
pub use replication::*;
pub use restore::*;
pub use status::*;
