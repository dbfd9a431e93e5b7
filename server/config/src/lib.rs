//! The server's settings and the redis.conf format.
//!
//! One table (`table.rs`) defines [`Config`] and drives [`load`], [`Config::get`], [`Config::set`],
//! [`Config::rewrite`], [`check`] and docs/settings.md. This crate only holds values: the server gives
//! them their effect.

mod check;
mod compound;
mod foreign;
mod live;
mod load;
#[cfg(test)]
mod reference;
mod rewrite;
mod setting;
mod syntax;
mod table;
mod text;
mod values;

pub use check::{InvalidSetting, check};
pub use live::{SetError, Update};
pub use load::{LoadError, Loaded, load};
pub use rewrite::{RewriteError, replace_file};
pub use setting::Setting;
pub use table::Config;
pub use text::{NOT_UTF8, decode, quote, read_pem};
pub use values::{
    Address, AppendFsync, BindAddress, ClientMemory, ConfigFile, Enable, KeyspaceEvents, LogLevel,
    MaxmemoryPolicy, OutputBufferLimit, OutputBufferLimits, PubsubDefault, Rename, SavePoint, ShutdownFlags,
    TlsAuthClients, TlsCiphersuite, TlsProtocol, UserLine,
};
