//! Frees large values and whole databases on another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Sender, channel};

pub struct Freer {
    garbage: Sender<Box<dyn Send>>,
    sent: u64,
    freed: Arc<AtomicU64>,
}

impl Freer {
    pub fn start() -> Self {
        let (garbage, received) = channel::<Box<dyn Send>>();
        let freed = Arc::new(AtomicU64::new(0));
        let counter = freed.clone();
        crate::process::spawn("free", move || {
            for item in received {
                drop(item);
                counter.fetch_add(1, Ordering::Release);
            }
        });
        Self { garbage, sent: 0, freed }
    }

    pub fn free(&mut self, garbage: impl Send + 'static) {
        self.sent += 1;
        self.garbage.send(Box::new(garbage)).expect("the thread lives as long as the server");
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn freed(&self) -> u64 {
        self.freed.load(Ordering::Acquire)
    }

    /// Returns when all that was sent has been freed.
    pub fn wait(&self) {
        while self.freed() < self.sent {
            std::thread::yield_now();
        }
    }
}
