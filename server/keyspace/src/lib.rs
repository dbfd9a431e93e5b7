//! Keys, values and their layout in memory.
