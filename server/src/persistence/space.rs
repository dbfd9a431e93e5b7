//! How full the data directory's file system is. Even asking can stall, so the thread for reads does it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::Persistence;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Space {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

#[derive(Default)]
pub struct Gauge {
    latest: Arc<Mutex<Option<Space>>>,
    asked_at: Option<Instant>,
}

impl Gauge {
    pub fn latest(&self) -> Option<Space> {
        *self.latest.lock().expect("nobody panics while holding it")
    }
}

impl Persistence {
    pub(super) fn measure_disk_space(&mut self, now: Instant) {
        let gauge = &mut self.disk_space;
        let is_unanswered = Arc::strong_count(&gauge.latest) > 1;
        if is_unanswered || gauge.asked_at.is_some_and(|at| now < at + INTERVAL) {
            return;
        }
        gauge.asked_at = Some(now);
        let (latest, dir) = (gauge.latest.clone(), self.dir.clone());
        self.disk.read(move || {
            let space = rustix::fs::statvfs(dir).map(|disk| Space {
                total_bytes: disk.f_blocks * disk.f_frsize,
                available_bytes: disk.f_bavail * disk.f_frsize,
            });
            *latest.lock().expect("nobody panics while holding it") = space.ok();
            None
        });
    }
}
