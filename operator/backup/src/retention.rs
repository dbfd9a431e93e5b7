//! Which backups to keep.

use jiff::Timestamp;

/// A backup is kept if any rule wants it. Each period's rule keeps the newest backup of that many periods,
/// counting only periods that have one, so an outage never ages backups out. Periods are in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub last: usize,
    pub hourly: usize,
    pub daily: usize,
    pub weekly: usize,
    pub monthly: usize,
}

impl Retention {
    /// For backups taken at these times, newest first: whether each stays. With no rule, all do.
    pub(crate) fn keeps(&self, newest_first: &[Timestamp]) -> Vec<bool> {
        if *self == Self::default() {
            return vec![true; newest_first.len()];
        }
        let mut kept: Vec<bool> = (0..newest_first.len()).map(|index| index < self.last).collect();
        let rules =
            [(self.hourly, "%F %H"), (self.daily, "%F"), (self.weekly, "%G %V"), (self.monthly, "%Y %m")];
        for (count, period) in rules {
            let mut periods: Vec<_> =
                newest_first.iter().map(|time| time.strftime(period).to_string()).enumerate().collect();
            periods.dedup_by(|later, first| later.1 == first.1);
            periods.iter().take(count).for_each(|&(index, _)| kept[index] = true);
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept<'a>(retention: Retention, times: &[&'a str]) -> Vec<&'a str> {
        let parsed: Vec<Timestamp> =
            times.iter().map(|time| format!("{time}:00Z").parse().unwrap()).collect();
        times.iter().zip(retention.keeps(&parsed)).filter_map(|(&time, keep)| keep.then_some(time)).collect()
    }

    const TIMES: [&str; 7] = [
        "2027-01-04T03:30", // a Monday
        "2027-01-04T03:00",
        "2027-01-04T01:00",
        "2027-01-03T03:00",
        "2026-12-31T03:00", // the same week as the 3rd, in another year
        "2026-12-27T03:00",
        "2026-06-01T03:00",
    ];

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let none = Retention::default();
        assert_eq!(kept(Retention { last: 2, ..none }, &TIMES), TIMES[..2]);
        assert_eq!(kept(Retention { hourly: 2, ..none }, &TIMES), [TIMES[0], TIMES[2]]);
        assert_eq!(kept(Retention { daily: 3, ..none }, &TIMES), [TIMES[0], TIMES[3], TIMES[4]]);
        assert_eq!(kept(Retention { weekly: 3, ..none }, &TIMES), [TIMES[0], TIMES[3], TIMES[5]]);
        assert_eq!(kept(Retention { monthly: 3, ..none }, &TIMES), [TIMES[0], TIMES[4], TIMES[6]]);
    }

    #[test]
    fn rules_add_up_and_no_rule_keeps_everything() {
        let none = Retention::default();
        assert_eq!(kept(Retention { last: 2, monthly: 2, ..none }, &TIMES), [TIMES[0], TIMES[1], TIMES[4]]);
        assert_eq!(kept(none, &TIMES), TIMES);
    }
}
