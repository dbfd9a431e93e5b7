//! The RDB, AOF and manifest formats.
