//! The command table and the commands that work on data.
