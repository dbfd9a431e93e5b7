//! What a child does while it writes: it posts its progress and its copy-on-write size.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pcache_keyspace::Keyspace;
use pcache_snapshot::Progress;

use super::fork::Board;
use super::image::Image;

/// Measuring walks the page tables, so it gets one part in this many of the child's time.
const MEASURE_SHARE: u32 = 20;
const MIN_MEASURE_INTERVAL: Duration = Duration::from_millis(20);

/// `key_delay_us` is the setting `rdb-key-save-delay`.
pub fn write(
    image: &Image,
    keyspace: &mut Keyspace,
    out: &mut dyn Write,
    board: &Board,
    key_delay_us: i64,
) -> io::Result<()> {
    let now = Instant::now();
    let mut reporter =
        Reporter { board, key_delay_us, started: now, next_measure: now + MIN_MEASURE_INTERVAL };
    image.write_and_discard(keyspace, out, |progress| {
        reporter.report(progress);
        Ok(())
    })?;
    reporter.measure();
    Ok(())
}

struct Reporter<'a> {
    board: &'a Board,
    key_delay_us: i64,
    started: Instant,
    next_measure: Instant,
}

impl Reporter<'_> {
    fn report(&mut self, progress: Progress) {
        // What was freed is still shared with the parent until the allocator lets go of its pages.
        crate::memory::purge();
        self.board.set_discarded(progress.database, progress.discarded_slabs);
        if self.key_delay_us != 0 {
            for key in self.board.keys.load(Relaxed)..progress.keys {
                self.advance_to(key);
                self.delay(key);
            }
        }
        self.advance_to(progress.keys);
    }

    fn delay(&self, key: u64) {
        let magnitude = self.key_delay_us.unsigned_abs();
        let micros = if self.key_delay_us > 0 { magnitude } else { key.is_multiple_of(magnitude).into() };
        std::thread::sleep(Duration::from_micros(micros));
    }

    fn advance_to(&mut self, keys: u64) {
        self.board.keys.store(keys, Relaxed);
        if Instant::now() >= self.next_measure {
            self.measure();
        }
    }

    /// A page that only this process holds has been copied, by it or by the parent.
    fn measure(&mut self) {
        let began = Instant::now();
        let text = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
        let field = text.lines().find_map(|line| line.strip_prefix("Private_Dirty:")?.strip_suffix("kB"));
        if let Some(kilobytes) = field.and_then(|number| number.trim().parse::<u64>().ok()) {
            self.board.cow_bytes.store(kilobytes * 1024, Relaxed);
            self.board.cow_peak_bytes.fetch_max(kilobytes * 1024, Relaxed);
            self.board.cow_measured_ms.store(self.started.elapsed().as_millis() as u64, Relaxed);
        }
        self.next_measure = began + (began.elapsed() * MEASURE_SHARE).max(MIN_MEASURE_INTERVAL);
    }
}
