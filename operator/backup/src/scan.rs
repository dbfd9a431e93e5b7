//! Parses a snapshot or a part of an AOF to its end, as a stream.

use std::io::Read;

use pcache_formats::aof::{self, Damage, Record};
use pcache_formats::manifest::{self, Manifest};
use pcache_formats::rdb::{self, Summary};

use crate::{Reason, Result};

pub(crate) fn snapshot(source: impl Read) -> Result<Summary> {
    rdb::check(source).map_err(|error| match error.cause {
        rdb::Cause::Io(error) => error.into(),
        _ => Reason::Damaged.because(error),
    })
}

/// Reads an optional RDB and the commands after it. Returns the torn tail, if that is all that is wrong.
pub(crate) fn part(source: impl Read, visit: impl FnMut(Record<'_>)) -> Result<Option<Damage>> {
    match aof::check_with(source, visit)?.problem {
        None => Ok(None),
        Some(aof::Problem::Commands(damage)) if damage.is_torn_tail() => Ok(Some(damage)),
        Some(problem) => Err(Reason::Damaged.because(problem)),
    }
}

pub(crate) fn whole_part(source: &mut dyn Read) -> Result<()> {
    part(source, |_| {})?.map_or(Ok(()), |torn| Err(Reason::Damaged.because(torn)))
}

pub(crate) fn manifest(source: &mut dyn Read) -> Result<Manifest> {
    let mut text = Vec::new();
    source.take(manifest::MAX_BYTES as u64 + 1).read_to_end(&mut text)?;
    Manifest::parse(&text).map_err(|error| Reason::Damaged.because(error))
}

pub(crate) fn is_manifest(name: &str) -> bool {
    name.ends_with(".manifest")
}
