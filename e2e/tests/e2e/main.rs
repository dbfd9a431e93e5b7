//! End-to-end tests, one module a promise. Run them with `e2e/run`.

mod cluster;
