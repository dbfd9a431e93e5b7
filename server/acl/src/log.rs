//! ACL LOG: the latest refusals, newest first, with repeats counted in one entry.

use std::collections::VecDeque;

/// A refusal repeats an entry only if that is among this many, and was updated this lately.
const RECENT_ENTRIES: usize = 10;
const RECENT_MS: i64 = 60_000;
/// Clients choose these texts, even before they have authenticated.
const MAX_TEXT_BYTES: usize = 1024;

/// Where a refused command came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Multi,
    Lua,
}

impl Context {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Multi => "multi",
            Self::Lua => "lua",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// `auth`, or a [`crate::Denial::reason`].
    pub reason: &'static str,
    pub context: Context,
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

impl Refusal {
    pub fn new(reason: &'static str, context: Context, object: &[u8], username: &[u8]) -> Self {
        let bounded = |text: &[u8]| text[..text.len().min(MAX_TEXT_BYTES)].to_vec();
        Self { reason, context, object: bounded(object), username: bounded(username) }
    }
}

pub struct Entry {
    pub id: u64,
    pub refusal: Refusal,
    pub count: u64,
    /// The last client that was refused, as CLIENT INFO shows it.
    pub client_info: String,
    pub created_ms: i64,
    pub updated_ms: i64,
}

#[derive(Default)]
pub struct Log {
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl Log {
    pub fn record(&mut self, refusal: Refusal, client_info: String, now_ms: i64, max_len: usize) {
        let repeats = |entry: &Entry| entry.refusal == refusal && now_ms - entry.updated_ms <= RECENT_MS;
        let earlier = self.entries.iter().take(RECENT_ENTRIES).position(repeats);
        let entry = match earlier.and_then(|at| self.entries.remove(at)) {
            Some(entry) => Entry { count: entry.count + 1, client_info, updated_ms: now_ms, ..entry },
            None => {
                self.next_id += 1;
                Entry {
                    id: self.next_id - 1,
                    refusal,
                    count: 1,
                    client_info,
                    created_ms: now_ms,
                    updated_ms: now_ms,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
