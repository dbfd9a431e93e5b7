//! The packed form of a set of integers: the members in rising order at one width, that width, and a mark.

use crate::collections::capacity;
use crate::collections::item::{integer_bytes, read_integer};
use crate::collections::pack::{NOT_A_PACK, resize_gap};

#[derive(Clone, Copy)]
pub(super) struct Integers<'a> {
    members: &'a [u8],
    width: usize,
}

impl<'a> Integers<'a> {
    /// `None` if the bytes are a pack of other members. No bytes are no integers.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        match *bytes {
            [] => Some(Self { members: &[], width: 1 }),
            [ref members @ .., width, NOT_A_PACK] => Some(Self { members, width: width.into() }),
            _ => None,
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.members.len() / self.width
    }

    #[inline]
    pub fn get(self, index: usize) -> i64 {
        read_integer(&self.members[index * self.width..][..self.width])
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = i64> {
        self.members.chunks_exact(self.width).map(read_integer)
    }

    /// Where the member is, or else where it would go.
    #[inline]
    pub fn search(self, member: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&member) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}

fn parse(bytes: &[u8]) -> Integers<'_> {
    Integers::new(bytes).expect("the set holds only integers")
}

/// `index` is from [`Integers::search`].
pub(super) fn insert(bytes: &mut Vec<u8>, index: usize, member: i64) {
    let old = parse(bytes);
    let width = old.width.max(integer_bytes(member));
    if width > old.width || bytes.is_empty() {
        let members: Vec<i64> = old.iter().collect();
        bytes.clear();
        capacity::reserve(bytes, (members.len() + 1) * width + 2);
        members.iter().for_each(|member| bytes.extend_from_slice(&member.to_le_bytes()[..width]));
        bytes.extend([width as u8, NOT_A_PACK]);
    }
    capacity::reserve(bytes, width);
    resize_gap(bytes, index * width, 0, width).copy_from_slice(&member.to_le_bytes()[..width]);
}

pub(super) fn remove(bytes: &mut Vec<u8>, index: usize) {
    let old = parse(bytes);
    let width = old.width;
    if old.len() == 1 { bytes.clear() } else { _ = resize_gap(bytes, index * width, width, 0) }
}
