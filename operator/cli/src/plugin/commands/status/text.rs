//! The status for a person: one cache in full, or a line for each.

use indicatif::HumanBytes;
use k8s_openapi::jiff::Timestamp;
use pcache_api::BackupStatus;

use super::summary::{Figures, Instance, Summary};
use crate::plugin::terminal::{or_dash, seconds_since, span, table};
use crate::report::Lines;

pub fn in_full(cache: &Summary, now: Timestamp) -> String {
    let mut lines = Lines::default();
    lines.add("Cache", format!("{}/{}", cache.namespace, cache.name));
    lines.add("Status", format!("{}: {}", cache.reason, cache.message));
    lines.add("Available", yes_no(cache.available));
    lines.add_list("Replication", cache.replication.map(|mode| format!("{mode:?}")));
    let fsync =
        cache.primary_figures().and_then(|figures| Some(format!(", fsync {}", figures.fsync.as_ref()?)));
    lines.add("Persistence", or_dash(cache.persistence.as_ref()) + &fsync.unwrap_or_default());
    match &cache.backup {
        Some(backup) => describe_backups(backup, now, &mut lines),
        None => lines.add("Last backup", "none; spec.backup is not set"),
    }
    let loss = &cache.could_lose;
    let losses = [
        ("a crash:      ", loss.crash),
        ("a power cut:  ", loss.power_cut),
        ("a lost volume:", loss.lost_volume),
    ];
    lines.add_list("Could lose", losses.map(|(failure, loss)| format!("in {failure} {loss}")));
    let problems = cache.instances.iter().flat_map(problems);
    lines.add_list("Problems", problems);
    if cache.instances.is_empty() {
        return lines.to_string();
    }
    let heading = ["POD", "ROLE", "READY", "LAG", "KEYS", "MEMORY", "HEADROOM", "DISK", "NODE"];
    format!("{lines}\n{}", table(heading, cache.instances.iter().map(instance_row), 0))
}

fn describe_backups(backup: &BackupStatus, now: Timestamp, lines: &mut Lines) {
    let last = backup.last_backup.as_ref().zip(backup.last_backup_time.as_ref());
    let last = last.map(|(name, time)| format!("{name}, {} ago", span(seconds_since(time.0, now))));
    lines.add("Last backup", last.as_deref().unwrap_or("none yet"));
    lines.add_list("Failed since", &backup.last_failure);
    lines.add_list(
        "Archive",
        backup.archive.as_ref().map(|archive| archive.problem.as_deref().unwrap_or("up to date")),
    );
}

fn problems(instance: &Instance) -> impl Iterator<Item = String> {
    instance.problems.iter().map(|problem| format!("{}: {problem}", instance.pod))
}

fn instance_row(instance: &Instance) -> [String; 9] {
    let figures = instance.figures.as_ref();
    let amount =
        |(used, all)| format!("{} of {} ({})", HumanBytes(used), HumanBytes(all), share((used, all)));
    [
        instance.pod.clone(),
        or_dash(instance.role),
        yes_no(instance.ready).to_owned(),
        or_dash(instance.lag_bytes.map(HumanBytes)),
        or_dash(figures.map(|figures| figures.keys)),
        or_dash(figures.and_then(memory).map(amount)),
        or_dash(figures.and_then(|figures| figures.headroom_bytes).map(HumanBytes)),
        or_dash(figures.and_then(disk).map(amount)),
        or_dash(instance.node.as_ref()),
    ]
}

pub fn fleet(caches: &[Summary], with_namespaces: bool, now: Timestamp) -> String {
    if caches.is_empty() {
        return "No caches.\n".to_owned();
    }
    let heading = [
        "NAMESPACE",
        "NAME",
        "STATUS",
        "READY",
        "LAG",
        "MEMORY",
        "DISK",
        "PERSISTENCE",
        "BACKUP",
        "CRASH-LOSES",
        "VOLUME-LOSES",
    ];
    let row = |cache: &Summary| {
        let (figures, instances) = (cache.primary_figures(), cache.instances.iter());
        let backed_up = cache.backup.as_ref().and_then(|backup| backup.last_backup_time.as_ref());
        [
            cache.namespace.clone(),
            cache.name.clone(),
            cache.reason.clone(),
            format!(
                "{}/{}",
                instances.clone().filter(|instance| instance.ready).count(),
                cache.wanted_instances
            ),
            or_dash(instances.filter_map(|instance| instance.lag_bytes).max().map(HumanBytes)),
            or_dash(figures.and_then(memory).map(share)),
            or_dash(figures.and_then(disk).map(share)),
            or_dash(cache.persistence.as_ref()),
            or_dash(backed_up.map(|time| span(seconds_since(time.0, now)))),
            cache.could_lose.crash.brief(),
            cache.could_lose.lost_volume.brief(),
        ]
    };
    let notes = caches.iter().flat_map(|cache| {
        let failure = cache.backup.as_ref().and_then(|backup| backup.last_failure.as_ref());
        let notes = (!cache.ready).then(|| cache.message.clone()).into_iter();
        let notes = notes.chain(cache.instances.iter().flat_map(problems));
        let notes = notes.chain(failure.map(|failure| format!("backup {failure}")));
        notes.map(|note| format!("{}/{}: {note}\n", cache.namespace, cache.name))
    });
    let notes: String = notes.collect();
    let gap = if notes.is_empty() { "" } else { "\n" };
    table(heading, caches.iter().map(row), usize::from(!with_namespaces)) + gap + &notes
}

fn memory(figures: &Figures) -> Option<(u64, u64)> {
    figures.memory_used_bytes.zip(figures.maxmemory_bytes)
}

fn disk(figures: &Figures) -> Option<(u64, u64)> {
    figures.disk_used_bytes.zip(figures.disk_size_bytes)
}

fn share((used, all): (u64, u64)) -> String {
    or_dash((used * 100).checked_div(all).map(|percent| format!("{percent}%")))
}

fn yes_no(truth: bool) -> &'static str {
    if truth { "yes" } else { "no" }
}
