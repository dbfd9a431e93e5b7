//! When a cache's backups are due.
//!
//! The cron library and Kubernetes' types use different releases of jiff, which meet only here.

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use pcache_api::BackupSpec;

const MAX_DELAY_SECONDS: i64 = 300;

pub struct Schedule {
    cron: Cron,
    zone: jiff::tz::TimeZone,
}

impl Schedule {
    /// The error names the field at fault.
    pub fn of(spec: &BackupSpec) -> Result<Option<Self>, String> {
        let zone = match &spec.time_zone {
            Some(name) => jiff::tz::TimeZone::get(name).map_err(|_| {
                format!(
                    "spec.backup.timeZone: '{name}' is not a time zone; give a name such as Europe/Berlin"
                )
            })?,
            None => jiff::tz::TimeZone::UTC,
        };
        let Some(text) = &spec.schedule else { return Ok(None) };
        let parser =
            CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true);
        let cron =
            parser.build().parse(text).map_err(|error| format!("spec.backup.schedule: '{text}': {error}"))?;
        let schedule = Self { cron, zone };
        match schedule.after(Timestamp::UNIX_EPOCH) {
            Some(_) => Ok(Some(schedule)),
            None => Err(format!("spec.backup.schedule: '{text}' names a day that never comes")),
        }
    }

    /// The latest time of the schedule that is due by `now`, and the moment when the next will be. Each `seed`
    /// has its own delay, of at most a quarter of the time to the next.
    pub fn around(&self, now: Timestamp, seed: u64) -> (Option<Timestamp>, Option<Timestamp>) {
        let start = |time: Timestamp| {
            let room = self.after(time).map_or(0, |next| next.duration_since(time).as_secs() / 4);
            time + SignedDuration::from_secs((seed % room.clamp(1, MAX_DELAY_SECONDS) as u64) as i64)
        };
        match self.at_or_before(now) {
            Some(time) if start(time) > now => {
                (self.at_or_before(time - SignedDuration::from_secs(1)), Some(start(time)))
            }
            due => (due, self.after(now).map(start)),
        }
    }

    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let found = self.cron.find_next_occurrence(&self.zoned(time)?, false).ok()?;
        Timestamp::from_second(found.timestamp().as_second()).ok()
    }

    fn at_or_before(&self, time: Timestamp) -> Option<Timestamp> {
        let found = self.cron.find_previous_occurrence(&self.zoned(time)?, true).ok()?;
        Timestamp::from_second(found.timestamp().as_second()).ok()
    }

    fn zoned(&self, time: Timestamp) -> Option<jiff::ZonedDateTime> {
        Some(jiff::Timestamp::from_second(time.as_second()).ok()?.to_zoned_datetime(self.zone.clone()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;

    fn parse(schedule: &str, zone: &str) -> Result<Schedule, String> {
        let spec = json!({"schedule": schedule, "timeZone": zone, "destination": {}});
        Schedule::of(&serde_json::from_value(spec).unwrap()).map(Option::unwrap)
    }

    fn at(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    /// Every time that becomes due when the schedule is asked each ten minutes of a day.
    fn due_during_day(schedule: &Schedule, start: &str) -> Vec<String> {
        let moments = (0..24 * 6).map(|step| at(start) + SignedDuration::from_mins(10 * step));
        let due: BTreeSet<_> = moments.filter_map(|now| schedule.around(now, 7).0).collect();
        due.range(at(start)..).map(Timestamp::to_string).collect()
    }

    #[test]
    fn a_time_is_due_only_after_the_caches_own_delay() {
        let daily = parse("@daily", "UTC").unwrap();
        let (yesterday, today) = (at("2026-12-19T00:00:00Z"), at("2026-12-20T00:00:00Z"));
        let start = at("2026-12-20T00:01:40Z");
        assert_eq!(daily.around(at("2026-12-20T00:01:39.5Z"), 1000), (Some(yesterday), Some(start)));
        assert_eq!(daily.around(start, 1000), (Some(today), Some(at("2026-12-21T00:01:40Z"))));
    }

    #[test]
    fn a_frequent_schedule_has_a_short_delay() {
        let minutely = parse("* * * * *", "UTC").unwrap();
        for seed in 0..400 {
            assert_eq!(minutely.around(at("2026-12-20T10:00:15Z"), seed).0, Some(at("2026-12-20T10:00:00Z")));
        }
    }

    #[test]
    fn a_night_when_the_clocks_change_has_exactly_one_backup() {
        let nightly = parse("30 2 * * *", "Europe/Berlin").unwrap();
        assert_eq!(due_during_day(&nightly, "2026-07-01T12:00:00Z"), ["2026-07-02T00:30:00Z"]);
        assert_eq!(due_during_day(&nightly, "2026-03-28T12:00:00Z").len(), 1);
        assert_eq!(due_during_day(&nightly, "2026-10-24T12:00:00Z").len(), 1);
    }

    #[test]
    fn mistakes_name_their_field() {
        for (schedule, zone, cause) in [
            ("61 * * * *", "UTC", "schedule"),
            ("0 0 3 * * *", "UTC", "schedule"),
            ("@fortnightly", "UTC", "schedule"),
            ("0 0 30 2 *", "UTC", "never comes"),
            ("@daily", "Berlin", "timeZone"),
        ] {
            let error = parse(schedule, zone).err().unwrap();
            assert!(error.contains(cause), "{error}");
        }
    }
}
