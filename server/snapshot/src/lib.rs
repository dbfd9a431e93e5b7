//! Turns a keyspace into RDB or AOF bytes, and RDB bytes into a keyspace.
