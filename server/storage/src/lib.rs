//! The data directory: crash-safe writing and the choice of what to load.
