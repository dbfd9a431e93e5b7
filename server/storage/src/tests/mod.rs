//! A tiny server over the simulated disk. Its data is a count, and write number N logs `PUT N`, so a
//! load that skips, repeats or reorders a write is caught as it happens.

mod crashes;
mod sim;
mod starts;

use std::io::Read;

use pcache_formats::aof::Batch;
use pcache_protocol::encode_request;

use crate::*;
use sim::SimDisk;

const NOW: i64 = 1_000;

fn names() -> Names {
    Names { snapshot: "dump.rdb".into(), aof_dir: "aof".into(), aof: "log".into() }
}

fn settings(appendonly: bool) -> Settings {
    Settings { appendonly, has_save_points: true, aof_load_truncated: true }
}

fn snapshot_of(count: u64) -> Vec<u8> {
    format!("REDIS{count:08}.").into_bytes()
}

fn put(number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_request(&mut bytes, &["PUT", &number.to_string()]);
    bytes
}

struct Count(u64);

impl Dataset for Count {
    fn load_rdb(&mut self, source: &mut dyn Read, _: bool) -> Result<u64, String> {
        let mut bytes = [0; 14];
        source.read_exact(&mut bytes).map_err(|error| error.to_string())?;
        self.0 = String::from_utf8_lossy(&bytes[5..13]).parse().map_err(|_| "not a snapshot")?;
        Ok(14)
    }

    fn begin_commands(&mut self) {}

    fn replay(&mut self, batch: &Batch<'_>) -> Result<(), String> {
        batch.commands().try_for_each(|command| {
            self.0 += 1;
            let in_order = command.args[1] == self.0.to_string().as_bytes();
            in_order.then_some(()).ok_or(format!("write {} is not next", command.args[1].escape_ascii()))
        })
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Write,
    Sync,
    Retry,
    BeginSave,
    CommitSave,
    /// Turns the AOF on if it is off.
    BeginRewrite,
    CommitRewrite,
    AbortRewrite,
    StopAof,
}

/// Log offsets are write numbers.
struct Model {
    store: Store<SimDisk>,
    count: u64,
    /// The count that the running child holds, and whether the AOF was live when it forked.
    child: Option<(u64, bool)>,
    promised: Promised,
}

#[derive(Clone, Copy, Debug)]
struct Promised {
    after_kill: u64,
    after_power_cut: u64,
}

impl Model {
    fn start(disk: &SimDisk, settings: Settings) -> Result<Self, StartError> {
        let (mut startup, mut count) = (Startup::new(disk.clone(), names(), settings)?, Count(0));
        startup.load(&mut count)?;
        let Count(count) = count;
        let mut store =
            startup.finish(NOW, BaseFormat::Rdb, |out| out.write_all(&snapshot_of(count)), drop)?;
        store.append(&[], count);
        Ok(Self { store, count, child: None, promised: Promised { after_kill: count, after_power_cut: 0 } })
    }

    fn run(&mut self, steps: &[Step]) {
        steps.iter().for_each(|&step| self.step(step));
    }

    fn step(&mut self, step: Step) {
        let (status, store) = (self.store.status(), &mut self.store);
        match step {
            Step::Write => {
                self.count += 1;
                store.append(&put(self.count), self.count);
            }
            Step::Sync => store.sync_job().into_iter().for_each(SyncJob::run),
            Step::Retry => store.retry(),
            Step::BeginSave => self.child = Some((self.count, status.established)),
            Step::CommitSave => {
                if let Some((count, aof_was_live)) = self.finish_child("temp-1.rdb")
                    && self.store.commit_snapshot("temp-1.rdb", count, aof_was_live).is_ok()
                    && !aof_was_live
                {
                    self.promise(count, count);
                }
            }
            Step::BeginRewrite => self.child = store.begin_rewrite().ok().map(|()| (self.count, false)),
            Step::CommitRewrite => match self.finish_child("temp-rewriteaof-1.aof") {
                Some(_) => drop(self.store.commit_rewrite("temp-rewriteaof-1.aof", BaseFormat::Rdb)),
                None => self.store.abort_rewrite(),
            },
            Step::AbortRewrite => store.abort_rewrite(),
            Step::StopAof => drop(store.stop_aof()),
        }
        let status = self.store.status();
        if status.established && !matches!(status.fault, Some(Fault::Sync(_))) {
            self.promise(status.written, status.synced);
        }
    }

    fn finish_child(&mut self, temporary: &str) -> Option<(u64, bool)> {
        let write = |count| self.store.write_temporary(temporary, |out| out.write_all(&snapshot_of(count)));
        self.child.take().filter(|&(count, _)| write(count).is_ok())
    }

    fn promise(&mut self, after_kill: u64, after_power_cut: u64) {
        self.promised.after_kill = self.promised.after_kill.max(after_kill);
        self.promised.after_power_cut = self.promised.after_power_cut.max(after_power_cut);
    }
}
