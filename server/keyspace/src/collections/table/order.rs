//! A counted B+ tree of record handles, in the order of their numbers and then their names.
//!
//! The names are in the records, so a search is given as `precedes`: a test that holds for every entry up to some
//! point and for none after it. Each branch knows its first entry and how many it has.

use std::ops::Range;

use crate::collections::capacity;
use crate::index::Handle;

/// Full nodes fit allocations of 1,536 and 2,048 bytes.
const LEAF_WIDTH: usize = 118;
const INNER_WIDTH: usize = 36;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    number: [u8; 8],
    handle: [u8; 5],
}

impl Entry {
    #[inline]
    pub fn new(number: i64, handle: Handle) -> Self {
        let [handle @ .., _, _, _] = handle.to_le_bytes();
        Self { number: number.to_le_bytes(), handle }
    }

    #[inline]
    pub fn number(&self) -> i64 {
        i64::from_le_bytes(self.number)
    }

    #[inline]
    pub fn handle(&self) -> Handle {
        let [a, b, c, d, e] = self.handle;
        Handle::from_le_bytes([a, b, c, d, e, 0, 0, 0])
    }
}

#[derive(Clone)]
enum Node {
    Leaf(Vec<Entry>),
    Inner(Vec<Branch>),
}

/// Never empty.
#[derive(Clone)]
struct Branch {
    first: Entry,
    len: usize,
    node: Node,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl From<Node> for Branch {
    fn from(node: Node) -> Self {
        let len = match &node {
            Node::Leaf(entries) => entries.len(),
            Node::Inner(branches) => branches.iter().map(|branch| branch.len).sum(),
        };
        Self { first: node.first().expect("a branch is not empty"), len, node }
    }
}

/// The branch with the last entry that `precedes`, or else the first.
#[inline]
fn branch_for(branches: &[Branch], precedes: &impl Fn(&Entry) -> bool) -> usize {
    branches[1..].partition_point(|branch| precedes(&branch.first))
}

/// Inserts into a node of at most `width` items. A full one keeps `kept` and returns the rest.
#[inline]
fn insert_or_split<T>(items: &mut Vec<T>, at: usize, item: T, width: usize, kept: usize) -> Option<Vec<T>> {
    let goes_left = at < kept;
    let mut right = (items.len() >= width).then(|| items.split_off(kept - usize::from(goes_left)));
    let (side, at) = match &mut right {
        Some(right) if !goes_left => (right, at - kept),
        _ => (&mut *items, at),
    };
    capacity::reserve(side, 1);
    side.insert(at, item);
    if right.is_some() {
        capacity::fit(items);
    }
    right
}

/// Moves everything left, and half of it back if that is more than `width`.
fn merge<T>(left: &mut Vec<T>, mut right: Vec<T>, width: usize) -> Option<Vec<T>> {
    left.append(&mut right);
    let right = (left.len() > width).then(|| left.split_off(left.len() / 2));
    capacity::fit(left);
    right
}

impl Node {
    #[inline]
    fn first(&self) -> Option<Entry> {
        match self {
            Self::Leaf(entries) => entries.first().copied(),
            Self::Inner(branches) => branches.first().map(|branch| branch.first),
        }
    }

    fn is_thin(&self) -> bool {
        match self {
            Self::Leaf(entries) => entries.len() < LEAF_WIDTH / 4,
            Self::Inner(branches) => branches.len() < INNER_WIDTH / 4,
        }
    }

    /// Returns a new right sibling if it had to split. `is_last` is true along the tree's right edge.
    fn insert(&mut self, entry: Entry, precedes: &impl Fn(&Entry) -> bool, is_last: bool) -> Option<Self> {
        match self {
            Self::Leaf(entries) => {
                let at = entries.partition_point(precedes);
                // Entries that come in order, rising or falling, leave full leaves behind them.
                let kept = match at {
                    0 => 1,
                    LEAF_WIDTH if is_last => LEAF_WIDTH,
                    _ => LEAF_WIDTH / 2,
                };
                insert_or_split(entries, at, entry, LEAF_WIDTH, kept).map(Self::Leaf)
            }
            Self::Inner(branches) => {
                let at = branch_for(branches, precedes);
                let is_last = is_last && at + 1 == branches.len();
                let branch = &mut branches[at];
                let sibling = branch.node.insert(entry, precedes, is_last).map(Branch::from);
                branch.first = branch.node.first().expect("it has the new entry");
                branch.len = branch.len + 1 - sibling.as_ref().map_or(0, |sibling| sibling.len);
                insert_or_split(branches, at + 1, sibling?, INNER_WIDTH, INNER_WIDTH / 2).map(Self::Inner)
            }
        }
    }

    /// Replaces or removes the last entry that `precedes`.
    fn replace(&mut self, new: Option<Entry>, precedes: &impl Fn(&Entry) -> bool) {
        match self {
            Self::Leaf(entries) => {
                let at = entries.partition_point(precedes) - 1;
                match new {
                    Some(entry) => entries[at] = entry,
                    None => _ = entries.remove(at),
                }
                capacity::trim(entries);
            }
            Self::Inner(branches) => {
                let at = branch_for(branches, precedes);
                let branch = &mut branches[at];
                branch.node.replace(new, precedes);
                branch.len -= usize::from(new.is_none());
                branch.first = branch.node.first().unwrap_or(branch.first);
                if branch.node.is_thin() {
                    rebalance(branches, at.saturating_sub(1));
                }
            }
        }
    }
}

/// Evens out two neighbours, or joins them. An inner node always has two: it is mended when it gets thin.
#[cold]
fn rebalance(branches: &mut Vec<Branch>, left: usize) {
    let right = branches.remove(left + 1).node;
    let mut node = std::mem::take(&mut branches[left].node);
    let rest = match (&mut node, right) {
        (Node::Leaf(left), Node::Leaf(right)) => merge(left, right, LEAF_WIDTH).map(Node::Leaf),
        (Node::Inner(left), Node::Inner(right)) => merge(left, right, INNER_WIDTH).map(Node::Inner),
        _ => unreachable!("all leaves are at one depth"),
    };
    branches[left] = node.into();
    if let Some(rest) = rest {
        branches.insert(left + 1, rest.into());
    }
}

#[derive(Clone, Default)]
pub(super) struct Order {
    root: Node,
    len: usize,
}

impl Order {
    /// An estimate: leaves are about nine tenths full, and the inner nodes add a tenth.
    pub fn size_bytes(&self) -> usize {
        self.len * (size_of::<Entry>() + 3)
    }

    #[inline]
    pub fn first(&self) -> Option<Entry> {
        self.root.first()
    }

    pub fn insert(&mut self, entry: Entry, precedes: impl Fn(&Entry) -> bool) {
        self.len += 1;
        if let Some(sibling) = self.root.insert(entry, &precedes, true) {
            self.root = Node::Inner(vec![std::mem::take(&mut self.root).into(), sibling.into()]);
        }
    }

    /// Replaces or removes the last entry that `precedes`. A new one must sort in the same place.
    pub fn replace(&mut self, new: Option<Entry>, precedes: impl Fn(&Entry) -> bool) {
        self.len -= usize::from(new.is_none());
        self.root.replace(new, &precedes);
        if let Node::Inner(branches) = &mut self.root
            && let [only] = branches.as_mut_slice()
        {
            self.root = std::mem::take(&mut only.node);
        }
    }

    /// How many entries `precedes` holds for.
    pub fn rank(&self, precedes: impl Fn(&Entry) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(entries) => return rank + entries.partition_point(precedes),
                Node::Inner(branches) => {
                    let at = branch_for(branches, &precedes);
                    rank += branches[..at].iter().map(|branch| branch.len).sum::<usize>();
                    node = &branches[at].node;
                }
            }
        }
    }

    /// The leaf that holds a rank, and the place in it.
    fn leaf_with(&self, mut rank: usize) -> (&[Entry], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(entries) => return (entries, rank),
                Node::Inner(branches) => {
                    let mut at = 0;
                    while rank >= branches[at].len {
                        rank -= branches[at].len;
                        at += 1;
                    }
                    node = &branches[at].node;
                }
            }
        }
    }

    /// The entries with these ranks, a leaf at a time.
    #[inline]
    pub fn runs(&self, ranks: Range<usize>) -> Runs<'_> {
        Runs { order: self, ranks }
    }
}

pub(super) struct Runs<'a> {
    order: &'a Order,
    ranks: Range<usize>,
}

impl<'a> Iterator for Runs<'a> {
    type Item = &'a [Entry];

    fn next(&mut self) -> Option<Self::Item> {
        let (leaf, at) = self.order.leaf_with(self.ranks.clone().next()?);
        let run = &leaf[at..leaf.len().min(at + self.ranks.len())];
        self.ranks.start += run.len();
        Some(run)
    }
}

impl DoubleEndedIterator for Runs<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let (leaf, at) = self.order.leaf_with(self.ranks.clone().next_back()?);
        let run = &leaf[(at + 1).saturating_sub(self.ranks.len())..=at];
        self.ranks.end -= run.len();
        Some(run)
    }
}
