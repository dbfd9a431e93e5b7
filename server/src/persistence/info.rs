//! INFO persistence.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::jobs::{Job, Kind};
use super::load::Progress;
use crate::commands::Fields;
use crate::server::Server;

pub fn info(server: &mut Server, fields: &mut Fields) {
    let persistence = &server.persistence;
    let (saves, rewrites, job) = (&persistence.saves, &persistence.rewrites, persistence.job.as_ref());
    let running_for =
        |wanted: fn(Kind) -> bool| job.filter(|job| wanted(job.kind)).map(|job| job.started.elapsed());
    let saving_for = running_for(|kind| matches!(kind, Kind::Snapshot { .. } | Kind::Sync));
    let rewriting_for = running_for(|kind| matches!(kind, Kind::Rewrite { .. }));
    // One reply must be able to prove that the AOF is complete, so a rewrite that it lacks always shows.
    let rewrite_is_scheduled = rewrites.is_scheduled
        || (server.needs_rewrite() && rewriting_for.is_none() && !persistence.is_loading());

    fields.add("loading", u8::from(persistence.is_loading()));
    fields.add("async_loading", 0);
    child(job, fields);
    fields.add("rdb_changes_since_last_save", server.unsaved_changes());
    fields.add("rdb_bgsave_in_progress", u8::from(saving_for.is_some()));
    fields.add("rdb_last_save_time", persistence.last_save_unix_seconds);
    fields.add("rdb_last_bgsave_status", status(saves.last_error.is_none()));
    fields.add("rdb_last_bgsave_time_sec", seconds(saves.last_duration));
    fields.add("rdb_current_bgsave_time_sec", seconds(saving_for));
    fields.add("rdb_saves", saves.started);
    fields.add("rdb_last_cow_size", saves.last_cow_bytes);
    fields.add("rdb_last_load_keys_expired", persistence.last_load.expired_keys);
    fields.add("rdb_last_load_keys_loaded", persistence.last_load.keys);
    fields.add("aof_enabled", u8::from(server.config.appendonly && !persistence.is_loading()));
    fields.add("aof_rewrite_in_progress", u8::from(rewriting_for.is_some()));
    fields.add("aof_rewrite_scheduled", u8::from(rewrite_is_scheduled));
    fields.add("aof_last_rewrite_time_sec", seconds(rewrites.last_duration));
    fields.add("aof_current_rewrite_time_sec", seconds(rewriting_for));
    fields.add("aof_last_bgrewrite_status", status(rewrites.last_error.is_none()));
    fields.add("aof_rewrites", rewrites.started);
    fields.add("aof_rewrites_consecutive_failures", rewrites.consecutive_failures);
    fields.add("aof_last_write_status", status(persistence.aof.fault().is_none()));
    fields.add("aof_last_cow_size", rewrites.last_cow_bytes);
    fields.add("module_fork_in_progress", 0);
    fields.add("module_fork_last_cow_size", 0);
    if server.config.appendonly {
        let log = &persistence.aof.status;
        fields.add("aof_current_size", log.size_bytes);
        fields.add("aof_base_size", log.base_bytes);
        fields.add("aof_pending_rewrite", u8::from(rewrite_is_scheduled));
        fields.add("aof_buffer_length", server.unwritten_log_bytes());
        fields.add("aof_pending_bio_fsync", u8::from(server.is_awaiting_fsync()));
        fields.add("aof_delayed_fsync", persistence.aof.delayed_fsyncs);
    }
    if let Some(space) = persistence.disk_space.latest() {
        fields.add("disk_total_bytes", space.total_bytes);
        fields.add("disk_available_bytes", space.available_bytes);
    }
    persistence.loading.iter().for_each(|progress| loading(progress, fields));
}

fn child(job: Option<&Job>, fields: &mut Fields) {
    let running = job.and_then(|job| Some((job, job.child.as_ref()?.board())));
    let [peak, size, age_ms, done, total] = running.map_or([0; 5], |(job, board)| {
        let age_ms =
            (job.started.elapsed().as_millis() as u64).saturating_sub(board.cow_measured_ms.load(Relaxed));
        [
            board.cow_peak_bytes.load(Relaxed),
            board.cow_bytes.load(Relaxed),
            age_ms,
            board.keys.load(Relaxed),
            job.keys,
        ]
    });
    fields.add("current_cow_peak", peak);
    fields.add("current_cow_size", size);
    fields.add("current_cow_size_age", age_ms / 1000);
    fields.add("current_fork_perc", percentage(done, total));
    fields.add("current_save_keys_processed", done);
    fields.add("current_save_keys_total", total);
}

fn loading(progress: &Progress, fields: &mut Fields) {
    let (done, total) = (progress.loaded_bytes, progress.total_bytes);
    let seconds_left = progress.started.elapsed().as_secs_f64() * (total - done) as f64 / done.max(1) as f64;
    fields.add("loading_start_time", progress.started_unix_seconds);
    fields.add("loading_total_bytes", total);
    fields.add("loading_loaded_bytes", done);
    fields.add("loading_loaded_perc", percentage(done, total));
    fields.add("loading_eta_seconds", seconds_left.ceil() as u64);
}

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs().cast_signed())
}

fn percentage(done: u64, total: u64) -> String {
    format!("{:.2}", 100.0 * done as f64 / total.max(1) as f64)
}
