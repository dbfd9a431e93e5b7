//! What one server says about itself.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::bail;
use pcache_protocol::Frame;

use crate::plugin::kubectl::Kubectl;
use crate::plugin::pod::Pod;
use crate::plugin::reply;
use crate::plugin::session::Session;

/// The fields of INFO, and the settings that decide when the AOF is synced.
pub struct Reading(BTreeMap<String, String>);

impl Reading {
    pub fn take(kubectl: &Kubectl, pod: &Pod, patience: Duration) -> anyhow::Result<Self> {
        let mut session = Session::open(kubectl, pod, patience)?;
        let mut reading = match session.call(&["INFO"])? {
            Frame::Bulk(info) => Self::parse(&String::from_utf8_lossy(&info)),
            other => bail!("INFO failed: {}", reply::for_terminal(&other).join(" ")),
        };
        let settings = session.call(&["CONFIG", "GET", "appendfsync", "no-appendfsync-on-rewrite"])?;
        let words = reply::raw(&settings);
        let words: Vec<_> = String::from_utf8_lossy(&words).lines().map(str::to_owned).collect();
        reading.0.extend(words.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone())));
        Ok(reading)
    }

    pub fn parse(info: &str) -> Self {
        let fields = info.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(field, value)| (field.to_owned(), value.to_owned())).collect())
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.0.get(field).map(String::as_str)
    }

    pub fn is(&self, field: &str, value: &str) -> bool {
        self.text(field) == Some(value)
    }

    pub fn number(&self, field: &str) -> Option<u64> {
        self.text(field)?.parse().ok()
    }

    pub fn keys(&self) -> u64 {
        self.numbered("db").filter_map(|database| part(database, "keys")?.parse::<u64>().ok()).sum()
    }

    /// The address of each replica that is following, and how many bytes it has yet to confirm.
    pub fn lags(&self) -> impl Iterator<Item = (&str, u64)> {
        self.numbered("slave").filter(|replica| part(replica, "state") == Some("online")).filter_map(
            |replica| {
                let confirmed = part(replica, "offset")?.parse().ok()?;
                Some((part(replica, "ip")?, self.number("master_repl_offset")?.saturating_sub(confirmed)))
            },
        )
    }

    fn numbered(&self, prefix: &str) -> impl Iterator<Item = &str> {
        let is_wanted =
            move |field: &str| field.strip_prefix(prefix).is_some_and(|rest| rest.parse::<u32>().is_ok());
        self.0.iter().filter(move |(field, _)| is_wanted(field)).map(|(_, value)| value.as_str())
    }
}

/// One of the parts of a value such as `keys=3,expires=0`.
fn part<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    value.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))
}
