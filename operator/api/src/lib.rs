//! The pcache.dev resource types.
