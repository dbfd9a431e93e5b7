//! The start-up rule: which of the snapshot and the AOF is loaded, and why. docs/persistence.md has it
//! as a table.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Snapshot {
    Absent,
    /// We did not write it, or someone has put it back since.
    PutInPlace,
    /// Ours, from before the AOF ended.
    Older,
    /// Ours, from after we stopped the AOF.
    Newer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aof {
    Absent,
    /// It has no notes: it comes from another server or a backup.
    Foreign,
    /// We were writing it when the server ended.
    Live {
        enabled_live: bool,
    },
    Stopped {
        superseded: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub appendonly: bool,
    pub has_save_points: bool,
    pub aof_load_truncated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Nothing,
    Snapshot,
    Aof,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub source: Source,
    pub aof_on: bool,
    /// The AOF on disk is renamed, so that it can neither win a later start nor be deleted.
    pub set_aof_aside: bool,
    pub reason: &'static str,
}

pub(crate) fn decide(snapshot: Snapshot, aof: Aof, settings: Settings) -> Plan {
    let on = settings.appendonly;
    let load = |source, reason| Plan { source, aof_on: on, set_aof_aside: false, reason };
    let instead_of_aof = |reason| Plan { set_aof_aside: true, ..load(Source::Snapshot, reason) };
    match (aof, snapshot) {
        (Aof::Absent, Snapshot::Absent) => load(Source::Nothing, "there is no snapshot and no AOF"),
        (Aof::Absent, _) if on => load(Source::Snapshot, "there is no AOF yet; one will be built from it"),
        (Aof::Absent, _) => load(Source::Snapshot, "there is no AOF"),

        (Aof::Stopped { .. }, Snapshot::Newer) => {
            Plan { set_aof_aside: on, ..load(Source::Snapshot, "it was taken after the AOF was turned off") }
        }
        (Aof::Stopped { .. }, Snapshot::PutInPlace) => {
            instead_of_aof("it was put in place after the AOF was turned off")
        }
        (Aof::Live { .. }, Snapshot::PutInPlace) if on => load(
            Source::Aof,
            "appendonly is yes, so the snapshot that was put in place is ignored, and the next save replaces it",
        ),
        _ if on => load(Source::Aof, "appendonly is yes"),

        (_, Snapshot::PutInPlace) => {
            instead_of_aof("appendonly is no, and this server did not write it beside the AOF")
        }
        (Aof::Live { enabled_live: true }, _) => Plan {
            aof_on: true,
            ..load(
                Source::Aof,
                "it was turned on with CONFIG SET, which overrides `appendonly no` until CONFIG SET turns it off",
            )
        },
        (Aof::Stopped { superseded: true }, Snapshot::Absent) => {
            load(Source::Nothing, "the snapshot that replaced the AOF has been removed")
        }
        (Aof::Stopped { .. } | Aof::Foreign, Snapshot::Absent) if !settings.has_save_points => {
            load(Source::Nothing, "persistence is off, so the old AOF is left alone")
        }
        _ => load(Source::Aof, "it holds the newest data; appendonly is no, so it will not be continued"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIVE: Aof = Aof::Live { enabled_live: false };
    const ENABLED_LIVE: Aof = Aof::Live { enabled_live: true };
    const STOPPED: Aof = Aof::Stopped { superseded: false };
    const SUPERSEDED: Aof = Aof::Stopped { superseded: true };

    /// The source, whether the AOF is on afterwards, and whether the old one is set aside.
    fn outcome(appendonly: bool, aof: Aof, snapshot: Snapshot) -> (Source, bool, bool) {
        let plan =
            decide(snapshot, aof, Settings { appendonly, has_save_points: true, aof_load_truncated: true });
        (plan.source, plan.aof_on, plan.set_aof_aside)
    }

    #[test]
    fn a_snapshot_alone_is_loaded_even_with_appendonly_yes() {
        assert_eq!(outcome(true, Aof::Absent, Snapshot::PutInPlace), (Source::Snapshot, true, false));
    }

    #[test]
    fn the_aof_wins_unless_it_was_stopped_before_the_snapshot() {
        assert_eq!(outcome(true, LIVE, Snapshot::PutInPlace), (Source::Aof, true, false));
        assert_eq!(outcome(true, Aof::Foreign, Snapshot::PutInPlace), (Source::Aof, true, false));
        assert_eq!(outcome(true, STOPPED, Snapshot::Older), (Source::Aof, true, false));
        assert_eq!(outcome(false, STOPPED, Snapshot::Older), (Source::Aof, false, false));
        assert_eq!(outcome(true, STOPPED, Snapshot::Newer), (Source::Snapshot, true, true));
        assert_eq!(outcome(false, SUPERSEDED, Snapshot::Newer), (Source::Snapshot, false, false));
    }

    #[test]
    fn a_live_aof_is_loaded_despite_appendonly_no_and_goes_on_only_if_a_command_began_it() {
        assert_eq!(outcome(false, ENABLED_LIVE, Snapshot::Older), (Source::Aof, true, false));
        assert_eq!(outcome(false, LIVE, Snapshot::Older), (Source::Aof, false, false));
    }

    #[test]
    fn a_snapshot_put_in_place_wins_with_appendonly_no() {
        for aof in [LIVE, ENABLED_LIVE, STOPPED, SUPERSEDED, Aof::Foreign] {
            assert_eq!(outcome(false, aof, Snapshot::PutInPlace), (Source::Snapshot, false, true));
        }
    }

    #[test]
    fn an_old_aof_does_not_refill_a_cache_that_is_meant_to_be_empty() {
        assert_eq!(outcome(false, SUPERSEDED, Snapshot::Absent), (Source::Nothing, false, false));
        let plain_cache = Settings { appendonly: false, has_save_points: false, aof_load_truncated: true };
        assert_eq!(decide(Snapshot::Absent, STOPPED, plain_cache).source, Source::Nothing);
    }
}
