//! Which acknowledged writes each kind of failure of the primary could lose, if it came now.

use std::fmt;

use indicatif::HumanBytes;
use k8s_openapi::jiff::Timestamp;
use pcache_api::PersistentCache;
use pcache_api::conditions::{self, APPEND_ONLY};
use serde::Serialize;

use super::reading::Reading;
use crate::plugin::resource;
use crate::plugin::terminal::{seconds_since, span};

/// How long the kernel usually keeps written data before it puts it on the disk.
const WRITEBACK_SECONDS: i64 = 30;
/// An archiver reports a problem once it is this far behind.
const ARCHIVE_SECONDS: i64 = 10;

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Exposure {
    /// The server's process is killed.
    pub crash: Loss,
    /// Its node loses power, and the volume survives.
    pub power_cut: Loss,
    /// The volume is gone too.
    pub lost_volume: Loss,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "kind")]
pub enum Loss {
    Nothing,
    /// What no replica has confirmed.
    Unreplicated {
        bytes: u64,
    },
    Unsynced {
        seconds: i64,
    },
    Unarchived {
        seconds: i64,
    },
    SinceSnapshot {
        changes: u64,
        seconds: i64,
    },
    SinceBackup {
        seconds: i64,
    },
    Everything,
    Unknown,
}

impl Exposure {
    pub fn new(cache: &PersistentCache, primary: Option<&Reading>, now: Timestamp) -> Self {
        let Some(primary) =
            primary.filter(|primary| primary.is("role", "master") && primary.is("loading", "0"))
        else {
            let lost_volume = if cache.instance_span() == 1 { stored(cache, now) } else { Loss::Unknown };
            let local = if cache.spec.hibernate && primary.is_none() && has_stopped(cache) {
                Loss::Nothing
            } else {
                Loss::Unknown
            };
            return Self { crash: local, power_cut: local, lost_volume };
        };
        if let Some(loss) = replicated(primary) {
            return Self { crash: loss, power_cut: loss, lost_volume: loss };
        }
        // INFO alone does not tell the first rewrite, before which the AOF cannot be loaded, from a later one.
        let is_logged =
            primary.is("aof_enabled", "1") && conditions::is_true(cache.conditions(), APPEND_ONLY);
        let (crash, power_cut) = match is_logged {
            true => (Loss::Nothing, unsynced(primary)),
            false => (unsaved(cache, primary, now), unsaved(cache, primary, now)),
        };
        Self { crash, power_cut, lost_volume: stored(cache, now) }
    }
}

fn has_stopped(cache: &PersistentCache) -> bool {
    cache.status.as_ref().is_some_and(|status| status.instances == Some(0))
}

/// `None` if no replica could take over.
fn replicated(primary: &Reading) -> Option<Loss> {
    if primary.is("fence_mode", "sync") && primary.number("fence_quorum") > Some(0) {
        return Some(Loss::Nothing);
    }
    primary.lags().map(|(_, bytes)| bytes).min().map(|bytes| Loss::Unreplicated { bytes })
}

fn unsynced(primary: &Reading) -> Loss {
    let has_child = primary.is("rdb_bgsave_in_progress", "1") || primary.is("aof_rewrite_in_progress", "1");
    let is_paused = has_child && primary.is("no-appendfsync-on-rewrite", "yes");
    match primary.text("appendfsync") {
        _ if primary.is("aof_last_write_status", "err") => Loss::Unknown,
        Some("always") if !is_paused => Loss::Nothing,
        Some("everysec") if !is_paused => Loss::Unsynced { seconds: 1 },
        _ => Loss::Unsynced { seconds: WRITEBACK_SECONDS },
    }
}

fn unsaved(cache: &PersistentCache, primary: &Reading, now: Timestamp) -> Loss {
    match primary.number("rdb_changes_since_last_save").zip(primary.number("rdb_last_save_time")) {
        _ if !cache.spec.persistence.rdb.enabled => Loss::Everything,
        Some((0, _)) => Loss::Nothing,
        Some((changes, saved_at)) => {
            Loss::SinceSnapshot { changes, seconds: now.as_second() - saved_at.cast_signed() }
        }
        None => Loss::Unknown,
    }
}

/// What the archive and the backups lack.
fn stored(cache: &PersistentCache, now: Timestamp) -> Loss {
    let archive = resource::archive(cache);
    let last_window = archive.and_then(|archive| archive.recovery_windows.last());
    if last_window.is_some_and(|window| window.until.is_none())
        && archive.is_some_and(|archive| archive.problem.is_none())
    {
        return Loss::Unarchived { seconds: ARCHIVE_SECONDS };
    }
    // Of an archiver that does not answer, only the start of its window is certain.
    let archived = last_window.map(|window| window.until.as_ref().unwrap_or(&window.from).0);
    let backed_up =
        cache.status.as_ref().and_then(|status| Some(status.backup.as_ref()?.last_backup_time.as_ref()?.0));
    match (archived, backed_up) {
        (Some(time), _) if archived > backed_up => Loss::Unarchived { seconds: seconds_since(time, now) },
        (_, Some(time)) => Loss::SinceBackup { seconds: seconds_since(time, now) },
        _ => Loss::Everything,
    }
}

impl Loss {
    /// For a column.
    pub fn brief(self) -> String {
        match self {
            Self::Unreplicated { bytes } => HumanBytes(bytes).to_string(),
            Self::SinceSnapshot { changes, .. } => format!("{changes} changes"),
            Self::Unsynced { seconds } | Self::Unarchived { seconds } | Self::SinceBackup { seconds } => {
                span(seconds)
            }
            Self::Nothing | Self::Everything | Self::Unknown => self.to_string(),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Nothing => write!(out, "nothing"),
            Self::Unreplicated { bytes } => write!(out, "what no replica has yet: {} now", HumanBytes(bytes)),
            Self::Unsynced { seconds } => {
                write!(out, "about {} of writes, which are not yet synced", span(seconds))
            }
            Self::Unarchived { seconds } => {
                write!(out, "up to {} of writes, which the archive lacks", span(seconds))
            }
            Self::SinceSnapshot { changes, seconds } => {
                write!(out, "{changes} changes of the last {}", span(seconds))
            }
            Self::SinceBackup { seconds } => {
                write!(out, "the writes since the backup of {} ago", span(seconds))
            }
            Self::Everything => write!(out, "everything"),
            Self::Unknown => write!(out, "unknown"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::Loss::*;
    use super::*;

    const NOW: &str = "1970-01-01T01:00:00Z";
    const HEALTHY: &str = "role:master loading:0 aof_enabled:1 appendfsync:everysec master_repl_offset:900 \
                           rdb_changes_since_last_save:7 rdb_last_save_time:3000";

    /// `info` adds to a healthy primary's fields, or replaces them.
    fn losses(spec: Value, mut status: Value, info: Option<&str>) -> [Loss; 3] {
        let is_complete = status["conditions"].is_null();
        status["conditions"] = json!([{
            "type": APPEND_ONLY, "status": if is_complete { "True" } else { "False" },
            "reason": "", "message": "", "lastTransitionTime": NOW,
        }]);
        let cache = serde_json::from_value(json!({"metadata": {}, "spec": spec, "status": status})).unwrap();
        let primary = info.map(|info| Reading::parse(&format!("{HEALTHY} {info}").replace(' ', "\n")));
        let Exposure { crash, power_cut, lost_volume } =
            Exposure::new(&cache, primary.as_ref(), NOW.parse().unwrap());
        [crash, power_cut, lost_volume]
    }

    fn with_info(info: &str) -> [Loss; 3] {
        losses(json!({}), json!({}), Some(info))
    }

    #[test]
    fn a_lone_aof_loses_what_its_fsync_policy_leaves_unsynced() {
        assert_eq!(with_info(""), [Nothing, Unsynced { seconds: 1 }, Everything]);
        assert_eq!(with_info("appendfsync:always")[1], Nothing);
        assert_eq!(with_info("appendfsync:no")[1], Unsynced { seconds: 30 });
        let paused = "appendfsync:always no-appendfsync-on-rewrite:yes aof_rewrite_in_progress:1";
        assert_eq!(with_info(paused)[1], Unsynced { seconds: 30 });
        assert_eq!(with_info("aof_last_write_status:err")[1], Unknown);
    }

    #[test]
    fn without_a_complete_aof_only_the_snapshot_counts() {
        let unsaved = SinceSnapshot { changes: 7, seconds: 600 };
        assert_eq!(with_info("aof_enabled:0"), [unsaved, unsaved, Everything]);
        assert_eq!(losses(json!({}), json!({"conditions": "first rewrite"}), Some(""))[0], unsaved);
        assert_eq!(with_info("aof_enabled:0 rdb_changes_since_last_save:0")[0], Nothing);
        let plain = json!({"persistence": {"rdb": {"enabled": false}}});
        assert_eq!(losses(plain, json!({}), Some("aof_enabled:0")), [Everything; 3]);
    }

    #[test]
    fn only_replicas_that_follow_protect() {
        let replicas = "slave0:ip=::1,state=online,offset=100 slave1:ip=::2,state=online,offset=850";
        assert_eq!(with_info(replicas), [Unreplicated { bytes: 50 }; 3]);
        assert_eq!(with_info(&format!("{replicas} fence_mode:sync fence_quorum:1")), [Nothing; 3]);
        assert_eq!(
            with_info("slave0:ip=::1,state=send_bulk,offset=0 fence_mode:sync fence_quorum:0")[2],
            Everything
        );
    }

    #[test]
    fn a_lost_volume_goes_back_to_the_newer_of_the_backup_and_the_archive() {
        let lost = |window: Value, problem: Option<&str>| {
            let archive = json!({"recoveryWindows": [window], "problem": problem});
            let backup = json!({"lastBackupTime": "1970-01-01T00:30:00Z", "archive": archive});
            losses(json!({}), json!({"backup": backup}), Some(""))[2]
        };
        let from = "1970-01-01T00:00:00Z";
        assert_eq!(lost(json!({"from": from}), None), Unarchived { seconds: 10 });
        assert_eq!(lost(json!({"from": from}), Some("no answer")), SinceBackup { seconds: 1800 });
        let closed = json!({"from": from, "until": "1970-01-01T00:55:00Z"});
        assert_eq!(lost(closed, Some("StoreFailed")), Unarchived { seconds: 300 });
    }

    #[test]
    fn a_silent_primary_is_not_taken_for_a_safe_one() {
        assert_eq!(losses(json!({"instances": 3}), json!({}), None), [Unknown; 3]);
        assert_eq!(with_info("role:slave")[0], Unknown);
        assert_eq!(
            losses(json!({"hibernate": true}), json!({"instances": 0}), None),
            [Nothing, Nothing, Everything]
        );
    }
}
