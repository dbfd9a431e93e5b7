//! What an RDB holds, free of how it is encoded. Reading and writing share these types.

use std::fmt;

use super::Item;

/// The format version in a file's header. The two families number their types differently from 22 on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Redis(u16),
    Valkey(u16),
}

impl Version {
    pub fn number(self) -> u16 {
        let (Self::Redis(number) | Self::Valkey(number)) = self;
        number
    }

    /// Whether Redis 7.0 and every later server read it.
    pub fn is_portable(self) -> bool {
        matches!(self, Self::Redis(..=super::write::PORTABLE_VERSION))
    }

    pub(super) fn is_valkey(self) -> bool {
        matches!(self, Self::Valkey(_))
    }

    pub(super) fn is_readable(self) -> bool {
        matches!(self, Self::Redis(1..=14) | Self::Valkey(80))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Redis(number) => write!(f, "RDB {number}"),
            Self::Valkey(number) => write!(f, "Valkey RDB {number}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    Module,
    Array,
}

impl Kind {
    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
            Self::Module => "module",
            Self::Array => "array",
        }
    }
}

/// A key and what the file says about it before its value. A DUMP payload has only the kind.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub database: u64,
    pub name: &'a [u8],
    pub kind: Kind,
    pub expires_at_ms: Option<i64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Verified,
    /// The version has none, or the writer stored zero.
    Absent,
    /// The caller asked not to verify it.
    Skipped,
}

/// How an RDB ended.
#[derive(Debug)]
pub struct End {
    pub version: Version,
    pub checksum: Checksum,
    /// The size of the RDB with its checksum, which is also the offset of whatever follows it.
    pub size_bytes: u64,
    /// Bytes after the RDB that were already taken from the source.
    pub read_ahead: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub(super) fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { ms: (both >> 64) as u64, seq: both as u64 }
    }

    pub(super) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.seq)).to_be_bytes()
    }
}

/// One live entry of a stream.
#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    /// The names are known to be those of the entry before.
    pub repeats_names: bool,
    pub(super) names: &'a [Item<'a>],
    pub values: &'a [Item<'a>],
}

impl<'a> StreamEntry<'a> {
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Item<'a>, Item<'a>)> + Clone + use<'a> {
        self.names.iter().copied().zip(self.values.iter().copied())
    }
}

/// What a stream remembers besides its entries and groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamState {
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Group<'a> {
    pub name: &'a [u8],
    pub last_delivered_id: StreamId,
    pub entries_read: Option<u64>,
}

/// An entry that a group has delivered and nobody has acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PendingEntry {
    pub id: StreamId,
    pub delivered_at_ms: i64,
    pub deliveries: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Consumer<'a> {
    pub name: &'a [u8],
    pub seen_at_ms: i64,
    /// Before version 11 this is not stored and reads as `seen_at_ms`. Negative means never.
    pub active_at_ms: i64,
}
