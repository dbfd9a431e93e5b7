//! A plain pooled client of the cache `carts`, which records every write that was acknowledged.
//!
//! It has one connection to the Service for each data type. Each adds rising numbers to one key, never repeats a
//! write, and connects again after any error.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::stamps::{self, Stamp};
use crate::{Cache, Client, Namespace, eventually};

const REPLY_PATIENCE: Duration = Duration::from_secs(2);
const SERVICE: &str = "service/carts";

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

#[derive(Clone, Copy)]
pub struct Load {
    /// Between a connection's writes.
    pub pause: Duration,
    /// How many pods are also offered writes directly, whatever their roles.
    pub probed_pods: u32,
}

pub struct Ledger {
    name: String,
    /// For each type: each acknowledged write's number, and when its reply came.
    entries: [Mutex<Vec<(u64, Instant)>>; TYPES.len()],
    stamps: Mutex<Vec<Stamp>>,
    is_closed: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ledger {
    /// Writes from before `events` begins until after it has ended.
    pub fn during(namespace: &Namespace, cache: &Cache, events: impl FnOnce(&Self)) -> Self {
        Self::under(Load { pause: Duration::from_millis(100), probed_pods: 0 }, namespace, cache, events)
    }

    pub fn under(load: Load, namespace: &Namespace, cache: &Cache, events: impl FnOnce(&Self)) -> Self {
        struct Closing<'a>(&'a AtomicBool);
        impl Drop for Closing<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let ledger = Self {
            name: format!("ledger-{:08x}", fastrand::u32(..)),
            entries: Default::default(),
            stamps: Mutex::default(),
            is_closed: AtomicBool::new(false),
        };
        let password = cache.password();
        let connection =
            |target| Pooled { namespace, cache, target, password: password.clone(), client: None };
        thread::scope(|scope| {
            let (_closing, ledger) = (Closing(&ledger.is_closed), &ledger);
            for index in 0..TYPES.len() {
                let connection = connection(SERVICE.to_owned());
                scope.spawn(move || ledger.add_numbers(connection, index, load.pause));
            }
            let pods = (0..load.probed_pods).map(|ordinal| format!("service/carts-{ordinal}.carts-pods"));
            for connection in pods.chain([SERVICE.to_owned()]).map(connection) {
                scope
                    .spawn(move || ledger.add_stamps(connection, load.pause.max(Duration::from_millis(100))));
            }
            ledger.wait_for_writes();
            events(ledger);
            ledger.wait_for_writes();
        });
        ledger
    }

    fn numbers(&self, pause: Duration) -> impl Iterator<Item = u64> {
        (1..).inspect(move |_| thread::sleep(pause)).take_while(|_| !self.is_closed.load(Ordering::Relaxed))
    }

    fn add_numbers(&self, mut connection: Pooled, index: usize, pause: Duration) {
        let (type_, add, _) = TYPES[index];
        let (command, arguments) = add.split_once(" KEY ").expect("each command has a key");
        let key = format!("{}:{type_}", self.name);
        for number in self.numbers(pause) {
            let arguments = arguments.replace('N', &number.to_string());
            let words: Vec<_> = [command, &key].into_iter().chain(arguments.split(' ')).collect();
            if connection.call::<()>(&words).is_some() {
                lock(&self.entries[index]).push((number, Instant::now()));
            }
        }
    }

    fn add_stamps(&self, mut connection: Pooled, pause: Duration) {
        for _ in self.numbers(pause) {
            let reply = connection.call::<String>(&["EVAL", stamps::SCRIPT, "0"]);
            self.note_stamps(reply.map(|reply| Stamp::parse(&reply).expect("the script returns a stamp")));
        }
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

    pub fn acknowledged(&self) -> usize {
        self.entries.iter().map(|entries| lock(entries).len()).sum()
    }

    /// The longest time that any one connection went without an acknowledgement.
    pub fn longest_pause(&self) -> Duration {
        let longest =
            |entries| lock::<Vec<(u64, Instant)>>(entries).windows(2).map(|it| it[1].1 - it[0].1).max();
        self.entries.iter().filter_map(longest).max().unwrap_or_default()
    }

    pub fn read(&self, client: &mut Client) -> Result<Contents, String> {
        let read_type = |&(type_, _, read): &(&str, &str, &str)| {
            let key = format!("{}:{type_}", self.name);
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

/// One connection of the pool.
struct Pooled<'a> {
    namespace: &'a Namespace,
    cache: &'a Cache<'a>,
    target: String,
    password: String,
    client: Option<Client>,
}

impl Pooled<'_> {
    fn call<T: redis::FromRedisValue>(&mut self, words: &[&str]) -> Option<T> {
        let mut client = self.client.take().or_else(|| self.connect())?;
        let reply = client.try_call(words).ok()?;
        self.client = Some(client);
        Some(reply)
    }

    fn connect(&mut self) -> Option<Client> {
        let outcome =
            Client::connect_impatiently(self.namespace, &self.target, &self.password, REPLY_PATIENCE);
        if outcome.as_ref().is_err_and(|error| error.contains("WRONGPASS")) {
            self.password = self.cache.password();
        }
        outcome.ok()
    }
}
