//! Fills a server to `maxmemory`, then overwrites its keys at random as fast as it takes them.
//!
//! Each write is numbered, and its number decides its key and begins its value. So a snapshot taken meanwhile
//! can be checked exactly: with `n` the highest number in it, each key must hold its last write up to `n`.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

use pcache_protocol::{Frame, encode_request};

use crate::Client;

const BATCH_BYTES: usize = 256 * 1024;
const STAMP_BYTES: usize = 12;
const HASH: &[u8] = b"hash";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    SmallStrings,
    LargeStrings,
    /// The keys are the fields of one hash.
    OneHash,
    /// The values change size each time that as much as `maxmemory` has been written.
    ShiftingSizes,
}

impl Shape {
    /// Evicting the one hash would leave nothing to test.
    pub fn eviction_policy(self) -> &'static str {
        if self == Self::OneHash { "noeviction" } else { "allkeys-lru" }
    }

    /// How much to overwrite before a snapshot, for the load to have had its effect.
    pub fn warm_up_bytes(self, maxmemory: u64) -> u64 {
        if self == Self::ShiftingSizes { 5 * maxmemory / 2 } else { 1 << 20 }
    }
}

#[derive(Clone)]
pub struct Overwriter {
    shape: Shape,
    maxmemory: u64,
    keys: u64,
    next_write: u64,
    value_bytes_sent: u64,
}

fn scramble(number: u64) -> u64 {
    let mixed = (number ^ number >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16
}

fn key_name(key: u64) -> Vec<u8> {
    format!("key:{key}").into_bytes()
}

impl Overwriter {
    /// Writes new keys until the server holds nearly `maxmemory`.
    pub fn fill(shape: Shape, maxmemory: u64, client: &mut Client) -> io::Result<Self> {
        let mut writer = Self { shape, maxmemory, keys: u64::MAX, next_write: 0, value_bytes_sent: 0 };
        // The hash needs room to be overwritten without eviction.
        let target = maxmemory / 100 * if shape == Shape::OneHash { 90 } else { 97 };
        let noise = noise();
        while used_memory(client)? < target {
            writer.write_batch(&noise, client)?;
        }
        writer.keys = writer.next_write;
        Ok(writer)
    }

    fn key_of(&self, write: u64) -> u64 {
        if write < self.keys { write } else { scramble(write) % self.keys }
    }

    fn value_len(&self) -> usize {
        match self.shape {
            Shape::SmallStrings | Shape::OneHash => 100,
            Shape::LargeStrings => 100_000,
            Shape::ShiftingSizes => [300, 20_000, 700, 5_000, 2_000, 60_000]
                [(self.value_bytes_sent / self.maxmemory % 6) as usize],
        }
    }

    fn write_batch(&mut self, noise: &[u8], client: &mut Client) -> io::Result<()> {
        let (mut bytes, mut value, first) = (Vec::new(), Vec::new(), self.next_write);
        while bytes.len() < BATCH_BYTES {
            value.clear();
            write!(value, "{:0STAMP_BYTES$}", self.next_write)?;
            value.extend_from_slice(
                &noise[self.next_write as usize % 4096..][..self.value_len() - STAMP_BYTES],
            );
            let key = key_name(self.key_of(self.next_write));
            match self.shape {
                Shape::OneHash => encode_request(&mut bytes, &[b"HSET", HASH, &key, &value]),
                _ => encode_request(&mut bytes, &[&b"SET"[..], &key, &value]),
            }
            self.next_write += 1;
            self.value_bytes_sent += value.len() as u64;
        }
        client.stream.write_all(&bytes)?;
        // Every reply has the same length unless it is an error, which saves parsing them.
        let reply_len = if self.shape == Shape::OneHash { ":0\r\n".len() } else { "+OK\r\n".len() };
        bytes.truncate((self.next_write - first) as usize * reply_len);
        client.stream.read_exact(&mut bytes)?;
        match bytes.iter().position(|&byte| byte == b'-') {
            Some(at) => Err(io::Error::other(format!(
                "a write was refused: {}",
                bytes[at..bytes.len().min(at + 80)].escape_ascii()
            ))),
            None => Ok(()),
        }
    }

    pub fn start(mut self, mut client: Client) -> Load {
        let (stop, written) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let shared = (stop.clone(), written.clone());
        let thread = std::thread::spawn(move || {
            let (noise, start) = (noise(), self.value_bytes_sent);
            while !shared.0.load(Relaxed) {
                self.write_batch(&noise, &mut client)?;
                shared.1.store(self.value_bytes_sent - start, Relaxed);
            }
            Ok(())
        });
        Load { stop, written, thread }
    }

    /// Checks a server that was started from a snapshot. Returns how many keys it has.
    pub fn check_point_in_time(&self, client: &mut Client) -> Result<usize, String> {
        let (noise, mut stamps) = (noise(), Vec::new());
        let batch = if self.shape == Shape::LargeStrings { 16 } else { 512 };
        for first in (0..self.keys).step_by(batch) {
            let command = if self.shape == Shape::OneHash {
                vec![b"HMGET".to_vec(), HASH.to_vec()]
            } else {
                vec![b"MGET".to_vec()]
            };
            let keys = (first..self.keys).take(batch).map(key_name);
            let Frame::Array(values) = client.call(&Vec::from_iter(command.into_iter().chain(keys))) else {
                return Err("the values cannot be read".into());
            };
            for value in values {
                stamps.push(match value {
                    Frame::Bulk(value) => {
                        Some(stamp_of(&value, &noise).ok_or(format!("key:{} is damaged", stamps.len()))?)
                    }
                    _ => None,
                });
            }
        }
        let moment = stamps.iter().copied().max().flatten().ok_or("the snapshot is empty")?;
        let mut expected = vec![0; stamps.len()];
        (0..=moment).for_each(|write| expected[self.key_of(write) as usize] = write);
        let may_be_evicted = self.shape != Shape::OneHash;
        match (0..stamps.len())
            .find(|&key| stamps[key].map_or(!may_be_evicted, |stamp| stamp != expected[key]))
        {
            Some(key) => Err(format!(
                "after write {moment}, key:{key} holds {:?} and not {}",
                stamps[key], expected[key]
            )),
            None => Ok(stamps.iter().flatten().count()),
        }
    }
}

/// The number of the write that made an intact value.
fn stamp_of(value: &[u8], noise: &[u8]) -> Option<u64> {
    let (digits, body) = value.split_at_checked(STAMP_BYTES)?;
    let stamp: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    noise[stamp as usize % 4096..].starts_with(body).then_some(stamp)
}

/// Bytes that do not compress, so that the disk has as much to write as the memory holds.
fn noise() -> Vec<u8> {
    (1..110_000).map(|at| scramble(at) as u8).collect()
}

fn used_memory(client: &mut Client) -> io::Result<u64> {
    let Frame::Bulk(info) = client.try_call(&["INFO", "memory"])? else {
        return Err(io::Error::other("INFO failed"));
    };
    let used = String::from_utf8_lossy(&info)
        .lines()
        .find_map(|line| line.strip_prefix("used_memory:")?.parse().ok());
    used.ok_or(io::Error::other("INFO has no used_memory"))
}

/// The running writer.
pub struct Load {
    stop: Arc<AtomicBool>,
    written: Arc<AtomicU64>,
    thread: JoinHandle<io::Result<()>>,
}

impl Load {
    /// The bytes of the values acknowledged so far.
    pub fn written_bytes(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub fn has_failed(&self) -> bool {
        self.thread.is_finished()
    }

    /// Fails if a write was refused or the connection broke.
    pub fn stop(self) -> io::Result<()> {
        self.stop.store(true, Relaxed);
        self.thread.join().expect("the writer does not panic")
    }
}
