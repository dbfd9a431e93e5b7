//! Redis and Valkey load what we write, and we load what they write.

mod contents;
mod dataset;
mod files;
mod payloads;
mod samples;
