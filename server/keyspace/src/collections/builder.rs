//! Makes whole collections from their elements, as a load does: in time that is linear in their number, and for a
//! small one in buffers that the next one uses again.

use super::item::{Element, Item};
use super::list::chunks::{CHUNK_BYTES, Chunks};
use super::pack::{Pack, Packer};
use super::table::{Record, Table};
use super::{Form, Limits, Set, hash, list, set, sorted_set};
use crate::index::Hasher;
use crate::value::Large;

pub enum Built<'a> {
    Packed(&'a [u8]),
    Large(Box<dyn Large>),
}

/// Below this many entries, searching the pack for a name is quicker than hashing it.
const SEARCHED_ENTRIES: usize = 8;
const FILTER_WORDS: usize = 128;

/// A value is [`Self::begin`], then calls to the one method for its kind, then [`Self::finish`]. Those that return
/// false have met a name for the second time, and the value should be refused.
pub struct Builder {
    limits: Limits,
    expected_len: usize,
    /// The whole value while it is small, and after that the last chunk of a list.
    packer: Packer,
    /// A set, while it holds only integers.
    integers: Set,
    table: Option<Box<Table>>,
    chunks: Option<Box<Chunks>>,
    /// One bit for the hash of each packed name, so that most new names need no search.
    filter: [u64; FILTER_WORDS],
    hasher: Hasher,
    is_sorted: bool,
}

impl Builder {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            expected_len: 0,
            packer: Packer::default(),
            integers: Set::default(),
            table: None,
            chunks: None,
            filter: [0; _],
            hasher: Hasher::random(),
            is_sorted: true,
        }
    }

    #[inline]
    pub fn begin(&mut self) {
        (self.expected_len, self.is_sorted) = (0, true);
        (self.table, self.chunks) = (None, None);
        self.packer.clear();
        match &mut self.integers.0 {
            Form::Packed(pack) => pack.0.clear(),
            Form::Large(_) => self.integers = Set::default(),
        }
    }

    /// A value that proves large is sized for this many elements, at about 9 bytes each. The caller must bound it.
    #[inline]
    pub fn expect(&mut self, len: usize) {
        self.expected_len = len;
    }

    #[inline(always)]
    pub fn list_item(&mut self, element: &[u8]) {
        let item = Item::new(element);
        let size = self.packer.size_bytes() + item.size_bytes();
        let fits = match self.chunks {
            None => list::fits(self.limits.list, self.packer.items().len() + 1, size),
            Some(_) => size <= CHUNK_BYTES,
        };
        if !fits {
            let chunks = self.chunks.get_or_insert_with(|| Chunks::new(self.limits.list));
            chunks.push_pack(Pack::joined(&[self.packer.items()]));
            self.packer.clear();
            if item.size_bytes() > CHUNK_BYTES {
                return chunks.insert(chunks.len(), item);
            }
        }
        self.packer.push(item);
    }

    #[inline]
    pub fn set_member(&mut self, member: &[u8]) -> bool {
        if self.table.is_none() {
            let (item, packed_len) = (Item::new(member), self.packer.items().len());
            let integers = self.integers.as_view();
            let len = packed_len + integers.len() + 1;
            if packed_len == 0 && matches!(item, Item::Integer(_)) && len <= self.limits.integer_set {
                return self.integers.insert(member, &self.limits);
            }
            if self.limits.set.allows(len, member.len()) {
                if !integers.is_empty() {
                    let integers = std::mem::take(&mut self.integers);
                    integers.as_view().iter().for_each(|member| _ = self.pack::<1>([Item::new(&member)]));
                }
                return self.pack([item]);
            }
            let members = integers.iter().chain(self.packer.items().map(Element::from));
            self.table = Some(set::table_from(members, self.expected_len));
        }
        self.table.as_mut().is_some_and(|table| table.insert(set::record(member)))
    }

    #[inline]
    pub fn hash_field(&mut self, name: &[u8], value: &[u8], expires_at: Option<i64>) -> bool {
        let items = self.packer.items();
        let fits =
            expires_at.is_none() && self.limits.hash.allows(items.len() / 2 + 1, name.len().max(value.len()));
        if self.table.is_none() && fits {
            return self.pack([Item::new(name), Item::new(value)]);
        }
        let table = self.table.get_or_insert_with(|| hash::table_from(items, self.expected_len));
        table.insert(Record { name, value, number: expires_at })
    }

    /// The members may come in any order. The score must not be NaN.
    #[inline]
    pub fn scored_member(&mut self, member: &[u8], score: f64) -> bool {
        let items = self.packer.items();
        if self.table.is_none() && self.limits.sorted_set.allows(items.len() / 2 + 1, member.len()) {
            let last = items.pairs().next_back().map(sorted_set::scored);
            self.is_sorted &= last.is_none_or(|(last, last_score)| (last_score, &*last) < (score, member));
            return self.pack([Item::new(member), sorted_set::score_item(score, &mut [0; 8])]);
        }
        let table = self.table.get_or_insert_with(|| sorted_set::table_from(items, self.expected_len));
        table.insert(sorted_set::record(member, score))
    }

    /// Packs an entry that starts with its name, unless that is there already.
    #[inline(always)]
    fn pack<const STRIDE: usize>(&mut self, entry: [Item; STRIDE]) -> bool {
        let items = self.packer.items();
        let len = items.len() / STRIDE;
        let test_and_set = |filter: &mut [u64; FILTER_WORDS], name| {
            let hash = match name {
                Item::Text(text) => self.hasher.hash(text),
                Item::Integer(value) => self.hasher.hash(&value.to_le_bytes()),
            };
            let (word, bit) = (&mut filter[(hash / 64) as usize % FILTER_WORDS], 1 << (hash % 64));
            std::mem::replace(word, *word | bit) & bit != 0
        };
        if len == SEARCHED_ENTRIES {
            self.filter.fill(0);
            items.step_by(STRIDE).for_each(|name| _ = test_and_set(&mut self.filter, name));
        }
        let may_repeat = len < SEARCHED_ENTRIES || test_and_set(&mut self.filter, entry[0]);
        if len > 0 && may_repeat && items.locate::<STRIDE>(entry[0]).is_some() {
            return false;
        }
        entry.into_iter().for_each(|item| self.packer.push(item));
        true
    }

    fn sort(&mut self) {
        let unsorted = Pack::joined(&[self.packer.items()]);
        let mut pairs: Vec<_> =
            unsorted.items().pairs().map(|pair| (sorted_set::scored(pair), pair)).collect();
        pairs.sort_unstable_by(|((one, one_score), _), ((other, other_score), _)| {
            one_score.total_cmp(other_score).then_with(|| one.cmp(other))
        });
        self.packer.clear();
        pairs
            .into_iter()
            .flat_map(|(_, (member, score))| [member, score])
            .for_each(|item| self.packer.push(item));
    }

    /// `None` if there were no elements.
    #[inline]
    pub fn finish(&mut self) -> Option<Built<'_>> {
        if let Some(table) = self.table.take() {
            return Some(Built::Large(table));
        }
        if let Some(mut chunks) = self.chunks.take() {
            chunks.push_pack(Pack::joined(&[self.packer.items()]));
            return Some(Built::Large(chunks));
        }
        if !self.is_sorted {
            self.sort();
        }
        let bytes = match &self.integers.0 {
            Form::Packed(integers) if !integers.0.is_empty() => &integers.0,
            _ => self.packer.finish(),
        };
        (!bytes.is_empty()).then_some(Built::Packed(bytes))
    }
}
