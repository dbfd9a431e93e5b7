//! A plain pooled client, which fills a ledger.
//!
//! It has one connection to the Service for each data type. None repeats a write, and each connects again after any
//! error.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use super::{Ledger, TYPES, lock};
use crate::stamps::{self, Stamp};
use crate::{Cache, Client};

const REPLY_PATIENCE: Duration = Duration::from_secs(2);
const STAMP_PAUSE: Duration = Duration::from_millis(100);
const BALLAST_KEYS: u64 = 256;
const SERVICE: &str = "service/carts";

#[derive(Clone, Copy)]
pub struct Load {
    /// Between a connection's writes.
    pub pause: Duration,
    /// How many pods are also offered writes directly, whatever their roles.
    pub probed_pods: usize,
    /// Unless it is zero, one more connection overwrites values of this size, and records nothing. They make the AOF
    /// grow and be rewritten, and push a replica that is away out of the backlog.
    pub ballast_bytes: usize,
}

/// Ends the writers, also if the events panic.
struct Closing<'a>(&'a AtomicBool);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Ledger {
    /// Writes from before `events` begins until after it has ended.
    pub fn during(cache: &Cache, events: impl FnOnce(&Self)) -> Self {
        let load = Load { pause: Duration::from_millis(100), probed_pods: 0, ballast_bytes: 0 };
        let [ledger] = Self::under(load, [cache], |[ledger]| events(ledger));
        ledger
    }

    /// The same with a given load, on several caches at once.
    pub fn under<const N: usize>(
        load: Load,
        caches: [&Cache; N],
        events: impl FnOnce(&[Self; N]),
    ) -> [Self; N] {
        let (ledgers, is_closed) = (caches.map(|_| Self::new(load.probed_pods)), AtomicBool::new(false));
        thread::scope(|scope| {
            let _closing = Closing(&is_closed);
            for (ledger, cache) in ledgers.iter().zip(caches) {
                Pool { ledger, cache, is_closed: &is_closed }.start(scope, load);
            }
            ledgers.iter().for_each(Self::wait_for_writes);
            events(&ledgers);
            ledgers.iter().for_each(Self::wait_for_writes);
        });
        ledgers
    }
}

#[derive(Clone, Copy)]
struct Pool<'a> {
    ledger: &'a Ledger,
    cache: &'a Cache<'a>,
    is_closed: &'a AtomicBool,
}

impl<'a> Pool<'a> {
    fn start(self, scope: &'a Scope<'a, '_>, load: Load) {
        let password = self.cache.password();
        let to = |target: &str| Pooled {
            pool: self,
            target: target.to_owned(),
            password: password.clone(),
            client: None,
        };
        for index in 0..TYPES.len() {
            let connection = to(SERVICE);
            scope.spawn(move || self.add_numbers(connection, index, load.pause));
        }
        let connection = to(SERVICE);
        scope.spawn(move || self.add_stamps(connection, None));
        for ordinal in 0..load.probed_pods {
            let connection = to(&format!("service/carts-{ordinal}.carts-pods"));
            scope.spawn(move || self.add_stamps(connection, Some(ordinal)));
        }
        if load.ballast_bytes > 0 {
            let connection = to(SERVICE);
            scope.spawn(move || self.add_ballast(connection, load));
        }
    }

    fn numbers(self, pause: Duration) -> impl Iterator<Item = u64> {
        (1..).inspect(move |_| thread::sleep(pause)).take_while(|_| !self.is_closed.load(Ordering::Relaxed))
    }

    fn add_numbers(self, mut connection: Pooled, index: usize, pause: Duration) {
        let (type_, add, _) = TYPES[index];
        let (command, arguments) = add.split_once(" KEY ").expect("each command has a key");
        let key = self.ledger.key(type_);
        for number in self.numbers(pause) {
            let arguments = arguments.replace('N', &number.to_string());
            let words: Vec<_> = [command, &key].into_iter().chain(arguments.split(' ')).collect();
            if connection.call::<()>(&words).is_some() {
                lock(&self.ledger.entries[index]).push((number, Instant::now()));
            }
        }
    }

    fn add_stamps(self, mut connection: Pooled, probed_pod: Option<usize>) {
        for _ in self.numbers(STAMP_PAUSE) {
            let Some(reply) = connection.call::<String>(&["EVAL", stamps::SCRIPT, "0"]) else { continue };
            self.ledger.note_stamps([Stamp::parse(&reply).expect("the script returns a stamp")]);
            if let Some(ordinal) = probed_pod {
                self.ledger.probes[ordinal].fetch_add(1, Ordering::Relaxed);
            }
        }
    }

    fn add_ballast(self, mut connection: Pooled, load: Load) {
        let value: String = std::iter::repeat_with(fastrand::alphanumeric).take(load.ballast_bytes).collect();
        for number in self.numbers(load.pause) {
            connection.call::<()>(&["SET", &format!("ballast:{}", number % BALLAST_KEYS), &value]);
        }
    }
}

/// One connection of the pool.
struct Pooled<'a> {
    pool: Pool<'a>,
    target: String,
    password: String,
    client: Option<Client>,
}

impl Pooled<'_> {
    fn call<T: redis::FromRedisValue>(&mut self, words: &[&str]) -> Option<T> {
        let mut client = self.client.take().or_else(|| self.connect())?;
        let reply = client.try_call(words);
        match &reply {
            Ok(_) => self.client = Some(client),
            Err(error) if error.contains("MISCONF") => {
                self.pool.ledger.disk_refusals.fetch_add(1, Ordering::Relaxed);
            }
            Err(_) => {}
        }
        reply.ok()
    }

    fn connect(&mut self) -> Option<Client> {
        let cache = self.pool.cache;
        let outcome =
            Client::connect_impatiently(cache.namespace, &self.target, &self.password, REPLY_PATIENCE);
        if outcome.as_ref().is_err_and(|error| error.contains("WRONGPASS")) {
            self.password = cache.password();
        }
        outcome.ok()
    }
}
