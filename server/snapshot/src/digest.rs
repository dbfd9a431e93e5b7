//! A hash of the data that depends on neither its order nor its encoding.
//!
//! It equals what DEBUG DIGEST gives in Redis and Valkey, so that a migration can be verified. That fixes what it
//! covers: whether a key or field expires but not when, and a stream's entries but not its groups.

use std::fmt;

use pcache_keyspace::stream::Stream;
use pcache_keyspace::{Entry, Hash, Keyspace, Kind, List, Set, SortedSet, Type};
use pcache_protocol::number::format_f64;
use sha1::{Digest as _, Sha1};

/// Prints as 40 hexadecimal digits. That of nothing is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Digest {
    /// With `part` as one of a set, whose order does not matter.
    fn with(mut self, part: &[u8]) -> Self {
        self.0.iter_mut().zip(Sha1::digest(part)).for_each(|(own, other)| *own ^= other);
        self
    }

    /// With `part` as the next of a sequence.
    fn then(self, part: &[u8]) -> Self {
        Self(Sha1::digest(self.with(part).0).into())
    }

    fn then_value(self, entry: Entry<'_>) -> Self {
        let (value, start) = (entry.value(), Self::default());
        let of_type = |number: u32| self.then(&number.to_be_bytes());
        let digest = match entry.kind() {
            Kind::String => of_type(0).then(<Vec<u8>>::view(value)),
            Kind::List => List::view(value).iter().fold(of_type(1), |sum, item| sum.then(&item)),
            Kind::Set => Set::view(value).iter().fold(of_type(2), |sum, member| sum.with(&member)),
            Kind::SortedSet => SortedSet::view(value).iter().fold(of_type(3), |sum, (member, score)| {
                sum.with(&start.then(&member).then(&format_f64(score)).0)
            }),
            Kind::Hash => Hash::view(value).iter().fold(of_type(4), |sum, field| {
                let pair = start.then(&field.name).then(&field.value);
                sum.with(&field.expires_at.map_or(pair, |_| pair.with(b"!!hexpire!!")).0)
            }),
            Kind::Stream => <Box<Stream>>::view(value).iter().fold(of_type(6), |sum, entry| {
                let id = format!("{}.{}", entry.id.ms, entry.id.seq);
                entry.fields.fold(sum.then(id.as_bytes()), |sum, (name, value)| sum.then(&name).then(&value))
            }),
        };
        entry.expires_at().map_or(digest, |_| digest.with(b"!!expire!!"))
    }
}

/// Of every key of every database, including those that have expired and not yet been removed.
pub fn digest(keyspace: &Keyspace) -> Digest {
    let databases = keyspace.dbs.iter().zip(0u32..).filter(|(db, _)| !db.is_empty());
    databases.fold(Digest::default(), |sum, (db, number)| {
        let keys = db.entries().map(|entry| Digest::default().then(entry.key()).then_value(entry));
        keys.fold(sum.then(&number.to_be_bytes()), |sum, key| sum.with(&key.0))
    })
}

/// Of one value, without its key.
pub fn digest_value(entry: Entry<'_>) -> Digest {
    Digest::default().then_value(entry)
}
