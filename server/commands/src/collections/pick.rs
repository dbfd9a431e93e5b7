//! Picking elements at random, for SPOP, SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.

use fastrand::Rng;
use foldhash::HashSet;
use pcache_keyspace::{Element, Field, HashView, SetView, SortedSetView};
use pcache_protocol::Reply;

use super::{Listing, signed_count};
use crate::{Args, Error, Result};

/// A negative count allows repeats, so without these a tiny request could ask for any amount of memory.
const MAX_REPEATED_PICKS: usize = 1_000_000;
const MAX_REPEATED_BYTES: usize = 64 << 20;
const TOO_MANY: Error =
    Error::new("ERR value is out of range, a negative count may ask for at most 1000000 elements and 64 MiB");

/// A collection this small may be packed, where one pick costs as much as a walk.
const SMALL_LEN: usize = 512;
/// Many picks from few elements are made from a list of them: a hash may hide far more fields than it shows.
const MAX_LISTED_LEN: usize = 64 * 1024;

pub(crate) trait Pool<'a>: Copy {
    type Pick: Copy;

    fn size(self) -> usize;
    fn all(self) -> impl Iterator<Item = Self::Pick>;
    fn any(self, random: &mut Rng) -> Option<Self::Pick>;
    fn name(pick: Self::Pick) -> Element<'a>;

    /// Writes the value or score.
    fn write_detail(_: Self::Pick, _: &mut Reply) {}
}

impl<'a> Pool<'a> for SetView<'a> {
    type Pick = Element<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn all(self) -> impl Iterator<Item = Element<'a>> {
        self.iter()
    }

    fn any(self, random: &mut Rng) -> Option<Element<'a>> {
        self.random(random)
    }

    fn name(member: Element<'a>) -> Element<'a> {
        member
    }
}

impl<'a> Pool<'a> for HashView<'a> {
    type Pick = Field<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn all(self) -> impl Iterator<Item = Field<'a>> {
        self.iter()
    }

    fn any(self, random: &mut Rng) -> Option<Field<'a>> {
        self.random(random)
    }

    fn name(field: Field<'a>) -> Element<'a> {
        field.name
    }

    fn write_detail(field: Field<'a>, reply: &mut Reply) {
        reply.bulk(field.value);
    }
}

impl<'a> Pool<'a> for SortedSetView<'a> {
    type Pick = (Element<'a>, f64);

    fn size(self) -> usize {
        self.len()
    }

    fn all(self) -> impl Iterator<Item = Self::Pick> {
        self.iter()
    }

    fn any(self, random: &mut Rng) -> Option<Self::Pick> {
        self.random(random)
    }

    fn name((member, _): Self::Pick) -> Element<'a> {
        member
    }

    fn write_detail((_, score): Self::Pick, reply: &mut Reply) {
        reply.double(score);
    }
}

/// Visits `count` different elements. The pool must have that many.
pub(crate) fn distinct<'a, P: Pool<'a>>(
    pool: P,
    count: usize,
    random: &mut Rng,
    mut visit: impl FnMut(P::Pick),
) {
    let len = pool.size();
    if count > 1 && (len <= SMALL_LEN || count > len / 8) {
        let mut wanted = count;
        for (left, pick) in (1..=len).rev().zip(pool.all()) {
            if random.usize(..left) < wanted {
                wanted -= 1;
                visit(pick);
            }
        }
    } else {
        let mut seen = HashSet::default();
        let picks = std::iter::from_fn(|| pool.any(random));
        picks.filter(|&pick| count == 1 || seen.insert(P::name(pick))).take(count).for_each(visit);
    }
}

/// What follows the key in SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.
pub(crate) struct Picks {
    count: Option<i64>,
    has_details: bool,
}

impl Picks {
    /// `details` is the option that asks for values or scores, if there is one.
    pub fn parse(args: Args, details: Option<&str>) -> Result<Self> {
        if details.is_none() && args.len() > 1 {
            return Err(Error::SYNTAX);
        }
        let count = args.first().map(|count| signed_count(count)).transpose()?;
        let has_details = match (args, details) {
            ([] | [_], _) => false,
            ([_, word], Some(details)) if word.eq_ignore_ascii_case(details.as_bytes()) => true,
            _ => return Err(Error::SYNTAX),
        };
        if has_details && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Error::new("ERR value is out of range"));
        }
        Ok(Self { count, has_details })
    }

    pub fn reply<'a, P: Pool<'a>>(self, pool: P, random: &mut Rng, reply: &mut Reply) -> Result {
        let Some(count) = self.count else {
            reply.bulk_or_null(pool.any(random).map(P::name));
            return Ok(());
        };
        let (len, wanted) = (pool.size(), count.unsigned_abs() as usize);
        let repeats = count < 0 && len > 0;
        let total = if repeats { wanted } else { wanted.min(len) };
        let (start, listing) = (reply.bytes.len(), Listing::begin(reply, total, self.has_details));
        let write = |pick, reply: &mut Reply| {
            listing.entry(reply);
            reply.bulk(P::name(pick));
            if self.has_details {
                P::write_detail(pick, reply);
            }
        };
        if !repeats {
            distinct(pool, total, random, |pick| write(pick, reply));
            return Ok(());
        }
        let listed: Vec<_> = if len <= total.min(MAX_LISTED_LEN) { pool.all().collect() } else { Vec::new() };
        for _ in 0..total {
            if total > MAX_REPEATED_PICKS || reply.bytes.len() - start > MAX_REPEATED_BYTES {
                return Err(TOO_MANY);
            }
            let pick = random.choice(&listed).copied().or_else(|| pool.any(random));
            write(pick.expect("the pool is not empty"), reply);
        }
        Ok(())
    }
}
