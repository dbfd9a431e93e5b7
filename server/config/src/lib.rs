//! The settings table and the redis.conf format.
