//! The record of every write to the cache `carts` that was acknowledged, and the checks that it allows.
//!
//! Each data type has one key, to which rising numbers are added. [`writers`] makes the writes.

mod writers;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub use writers::Load;

use crate::stamps::{self, Stamp};
use crate::{Cache, Client, eventually};

/// For each type: a command that adds the number `N` to `KEY`, and one that reads them all.
const TYPES: [(&str, &str, &str); 6] = [
    ("string", "APPEND KEY N,", "GET KEY"),
    ("hash", "HSET KEY N x", "HKEYS KEY"),
    ("list", "RPUSH KEY N", "LRANGE KEY 0 -1"),
    ("set", "SADD KEY N", "SMEMBERS KEY"),
    ("zset", "ZADD KEY N N", "ZRANGE KEY 0 -1"),
    ("stream", "XADD KEY N-1 x x", "XRANGE KEY - +"),
];

/// The numbers that a server holds in each type's key, in order.
pub type Contents = Vec<Vec<u64>>;

pub struct Ledger {
    name: String,
    /// For each type: each acknowledged write's number, and when its reply came.
    entries: [Mutex<Vec<(u64, Instant)>>; TYPES.len()],
    stamps: Mutex<Vec<Stamp>>,
    /// For each pod that is offered writes directly: how many it has acknowledged.
    probes: Vec<AtomicUsize>,
    disk_refusals: AtomicUsize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ledger {
    fn new(probed_pods: usize) -> Self {
        Self {
            name: format!("ledger-{:08x}", fastrand::u32(..)),
            entries: Default::default(),
            stamps: Mutex::default(),
            probes: (0..probed_pods).map(|_| AtomicUsize::new(0)).collect(),
            disk_refusals: AtomicUsize::new(0),
        }
    }

    fn key(&self, type_: &str) -> String {
        format!("{}:{type_}", self.name)
    }

    pub fn note_stamps(&self, stamps: impl IntoIterator<Item = Stamp>) {
        lock(&self.stamps).extend(stamps);
    }

    /// Waits until every connection has had new writes acknowledged.
    #[track_caller]
    pub fn wait_for_writes(&self) {
        let counts = || self.entries.iter().map(|it| lock(it).len()).chain([lock(&self.stamps).len()]);
        let before: Vec<_> = counts().collect();
        eventually("writes to be acknowledged", || {
            let stuck = counts().zip(&before).position(|(now, before)| now < before + 3);
            stuck.map_or(Ok(()), |index| Err(format!("connection {index} has none")))
        });
    }

    /// Waits until a pod acknowledges one more of the writes that it is offered directly.
    #[track_caller]
    pub fn wait_for_probe(&self, ordinal: impl Fn() -> u32) {
        let counts = || Vec::from_iter(self.probes.iter().map(|count| count.load(Ordering::Relaxed)));
        let before = counts();
        eventually("a direct write to be acknowledged", || {
            let at = ordinal() as usize;
            if counts()[at] > before[at] { Ok(()) } else { Err(format!("instance {at} takes none")) }
        });
    }

    pub fn stamp_count(&self) -> usize {
        lock(&self.stamps).len()
    }

    /// How many writes were refused because the server could not write its files.
    pub fn disk_refusals(&self) -> usize {
        self.disk_refusals.load(Ordering::Relaxed)
    }

    pub fn acknowledged(&self) -> usize {
        self.entries.iter().map(|entries| lock(entries).len()).sum()
    }

    /// The longest time that any one connection went without an acknowledgement.
    pub fn longest_pause(&self) -> Duration {
        self.pauses().into_iter().map(|(_, length)| length).max().unwrap_or_default()
    }

    /// The same, of the pauses that ended after `moment`.
    pub fn longest_pause_since(&self, moment: Instant) -> Duration {
        let recent = self.pauses().into_iter().filter(|(end, _)| *end > moment);
        recent.map(|(_, length)| length).max().unwrap_or_default()
    }

    /// When each ended, and its length.
    fn pauses(&self) -> Vec<(Instant, Duration)> {
        let mut pauses = Vec::new();
        for entries in &self.entries {
            pauses.extend(lock(entries).array_windows().map(|[(_, start), (_, end)]| (*end, *end - *start)));
        }
        pauses
    }

    pub fn read(&self, client: &mut Client) -> Result<Contents, String> {
        let read_type = |&(type_, _, read): &(&str, &str, &str)| {
            let key = self.key(type_);
            let words: Vec<_> = read.split(' ').map(|word| if word == "KEY" { &key } else { word }).collect();
            let items: Vec<String> = match type_ {
                "string" => {
                    let text: Option<String> = client.try_call(&words)?;
                    text.unwrap_or_default().split_terminator(',').map(str::to_owned).collect()
                }
                "stream" => {
                    let entries: Vec<(String, Vec<String>)> = client.try_call(&words)?;
                    entries.iter().map(|(id, _)| id.trim_end_matches("-1").to_owned()).collect()
                }
                _ => client.try_call(&words)?,
            };
            let parse = |item: &String| item.parse().unwrap_or_else(|_| panic!("{key} holds {item:?}"));
            let mut numbers: Vec<u64> = items.iter().map(parse).collect();
            numbers.sort_unstable();
            assert!(numbers.is_sorted_by(|a, b| a < b), "a write to {key} was applied twice");
            Ok(numbers)
        };
        TYPES.iter().map(read_type).collect()
    }

    /// The writes that were acknowledged before `moment`, and are not in `contents`.
    pub fn missing(&self, contents: &Contents, moment: Instant) -> Vec<String> {
        let mut missing = Vec::new();
        for ((entries, stored), (type_, ..)) in self.entries.iter().zip(contents).zip(TYPES) {
            let is_lost =
                |(number, at): &&(u64, Instant)| *at < moment && stored.binary_search(number).is_err();
            missing
                .extend(lock(entries).iter().filter(is_lost).map(|(number, _)| format!("{type_} {number}")));
        }
        missing
    }

    /// The acknowledged writes that the primary lacks.
    #[track_caller]
    pub fn lost(&self, cache: &Cache) -> Vec<String> {
        eventually("a primary to read from", || {
            let (moment, mut client) = (Instant::now(), cache.client());
            let info: String = client.try_call(&["INFO", "replication"])?;
            if !info.contains("fence_writable:1") {
                return Err(info);
            }
            Ok(self.missing(&self.read(&mut client)?, moment))
        })
    }

    #[track_caller]
    pub fn assert_one_writer(&self) {
        assert_eq!(stamps::overlap(lock(&self.stamps).clone()), None, "two instances took writes at once");
    }

    /// Waits until the cache is Ready, and every instance holds the same. The writing must have ended.
    #[track_caller]
    pub fn assert_instances_agree(&self, cache: &Cache) {
        let instances = cache.wait_ready()["spec"]["instances"].as_u64().expect("it has a default");
        eventually("the instances to agree", || {
            let expected = self.read(&mut cache.client())?;
            (0..instances as u32).try_for_each(|ordinal| {
                let agrees = self.read(&mut cache.pod_client(ordinal))? == expected;
                if agrees { Ok(()) } else { Err(format!("instance {ordinal} differs from the primary")) }
            })
        });
    }

    /// Checks that there was one writer at a time, and that every instance has every acknowledged write.
    #[track_caller]
    pub fn assert_nothing_lost(&self, cache: &Cache, what: &str) {
        self.assert_one_writer();
        self.assert_instances_agree(cache);
        assert_eq!(
            self.lost(cache),
            [""; 0],
            "of {} acknowledged writes, some are lost",
            self.acknowledged()
        );
        println!("{what}: the longest pause in writes was {:.1?}", self.longest_pause());
    }
}
