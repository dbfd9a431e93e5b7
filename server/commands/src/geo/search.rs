//! GEOSEARCH and the older GEORADIUS family: six spellings of one search.

use pcache_config::KeyspaceEvents;
use pcache_keyspace::{Element, SortedSet, SortedSetView};
use pcache_protocol::Reply;
use pcache_protocol::number::parse_f64;

use super::earth::{Place, Shape};
use super::{meters_in, parse_place, write_distance, write_place};
use crate::args::{Options, integer, keyword};
use crate::table::KeyFlags;
use crate::{Args, Context, Error, Result, pack_limits};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

pub(super) fn georadius(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::Radius { by_member: false, may_store: true }, reply)
}

pub(super) fn georadius_ro(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::Radius { by_member: false, may_store: false }, reply)
}

pub(super) fn georadiusbymember(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::Radius { by_member: true, may_store: true }, reply)
}

pub(super) fn georadiusbymember_ro(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::Radius { by_member: true, may_store: false }, reply)
}

pub(super) fn geosearch(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::Search, reply)
}

pub(super) fn geosearchstore(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    search(cx, args, Spelling::SearchStore, reply)
}

/// Of several STORE options the last one counts, which key specs cannot say.
pub(super) fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let (mut at, mut destination) = (5, None);
    while at + 1 < args.len() {
        if matches!(&*keyword(args[at]), b"STORE" | b"STOREDIST") {
            at += 1;
            destination = Some((at, KeyFlags::OVERWRITE));
        }
        at += 1;
    }
    [(1, KeyFlags::READ)].into_iter().chain(destination).collect()
}

#[derive(Default)]
struct Query<'a> {
    /// The place, and whether a member named it.
    centre: Option<(Place, bool)>,
    /// The shape, and the meters in the client's unit.
    area: Option<(Shape, f64)>,
    with_distance: bool,
    with_hash: bool,
    with_place: bool,
    nearest_first: Option<bool>,
    count: Option<usize>,
    takes_any: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn length(arg: &[u8], name: &str) -> Result<f64> {
    parse_f64(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}

fn circle(radius: &[u8], unit: &[u8]) -> Result<(Shape, f64)> {
    let radius = length(radius, "radius")?;
    if radius < 0.0 {
        return Err(Error::new("ERR radius cannot be negative"));
    }
    meters_in(unit).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn rectangle(width: &[u8], height: &[u8], unit: &[u8]) -> Result<(Shape, f64)> {
    let (width, height) = (length(width, "width")?, length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    meters_in(unit).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

/// A missing key has nothing to find, so there any centre will do.
fn place_of(set: SortedSetView, member: &[u8]) -> Result<Place> {
    let place = set.score(member).map(Place::from_score).or(set.is_empty().then(Place::default));
    place.ok_or(Error::new("ERR could not decode requested zset member"))
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, spelling: Spelling, set: SortedSetView) -> Result<Self> {
        let mut query = Self::default();
        let mut options = Options(match spelling {
            Spelling::Radius { by_member: false, .. } => {
                query.centre = Some((parse_place(args[2], args[3])?, false));
                query.area = Some(circle(args[4], args[5])?);
                &args[6..]
            }
            Spelling::Radius { by_member: true, .. } => {
                query.centre = Some((place_of(set, args[2])?, true));
                // Redis does not read the radius when the key is missing.
                query.area =
                    Some(if set.is_empty() { circle(b"0", b"m") } else { circle(args[3], args[4]) }?);
                &args[5..]
            }
            Spelling::Search => &args[2..],
            Spelling::SearchStore => {
                query.destination = Some(args[1]);
                &args[3..]
            }
        });
        while let Some(option) = options.next() {
            query.read_option(&option, &mut options, spelling, set)?;
        }
        Ok(query)
    }

    fn read_option(
        &mut self,
        option: &[u8],
        options: &mut Options<'a>,
        spelling: Spelling,
        set: SortedSetView,
    ) -> Result {
        let is_search = !matches!(spelling, Spelling::Radius { .. });
        match option {
            b"WITHDIST" => self.with_distance = true,
            b"WITHHASH" => self.with_hash = true,
            b"WITHCOORD" => self.with_place = true,
            b"ANY" => self.takes_any = true,
            b"ASC" | b"DESC" => self.nearest_first = Some(option == b"ASC"),
            b"COUNT" => match integer(options.value()?)? {
                ..=0 => return Err(Error::new("ERR COUNT must be > 0")),
                count => self.count = Some(count as usize),
            },
            b"STORE" | b"STOREDIST" if matches!(spelling, Spelling::Radius { may_store: true, .. }) => {
                (self.destination, self.stores_distance) = (Some(options.value()?), option == b"STOREDIST");
            }
            b"STOREDIST" if spelling == Spelling::SearchStore => self.stores_distance = true,
            b"FROMMEMBER" if is_search && !matches!(self.centre, Some((_, false))) => {
                self.centre = Some((place_of(set, options.value()?)?, true));
            }
            b"FROMLONLAT" if is_search && !matches!(self.centre, Some((_, true))) => {
                self.centre = Some((parse_place(options.value()?, options.value()?)?, false));
            }
            b"BYRADIUS" if is_search && !matches!(self.area, Some((Shape::Box { .. }, _))) => {
                self.area = Some(circle(options.value()?, options.value()?)?);
            }
            b"BYBOX" if is_search && !matches!(self.area, Some((Shape::Circle { .. }, _))) => {
                self.area = Some(rectangle(options.value()?, options.value()?, options.value()?)?);
            }
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    fn detail_count(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_place)
    }

    /// `name` is the command as the client sent it.
    fn run<'s>(&self, name: &[u8], spelling: Spelling, set: SortedSetView<'s>) -> Result<Vec<Found<'s>>> {
        if self.destination.is_some() && self.detail_count() > 0 {
            let storing = if spelling == Spelling::SearchStore {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            return Err(format!(
                "ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )
            .into());
        }
        let needs =
            |one_of| Error::quoting(&format!("ERR exactly one of {one_of} can be specified for "), name, "");
        let (centre, _) = self.centre.ok_or_else(|| needs("FROMMEMBER or FROMLONLAT"))?;
        let (shape, unit) = self.area.ok_or_else(|| needs("BYRADIUS and BYBOX"))?;
        if self.takes_any && self.count.is_none() {
            return Err(Error::new("ERR the ANY argument requires COUNT argument"));
        }

        let rank = |bound: u64| set.rank_by_score(|score| score < bound as f64);
        let near = shape
            .cover(centre)
            .into_iter()
            .flat_map(|scores| set.range(rank(scores.start)..rank(scores.end)));
        let inside = near.filter_map(|(member, score)| {
            Some(Found { member, score, distance: shape.reaches(centre, Place::from_score(score))? / unit })
        });
        let count = self.count.unwrap_or(usize::MAX);
        let mut found: Vec<Found> = inside.take(if self.takes_any { count } else { usize::MAX }).collect();
        // The sort is stable, so that a replay stores the same members when distances tie.
        match self.nearest_first.or((self.count.is_some() && !self.takes_any).then_some(true)) {
            Some(true) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(false) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        found.truncate(count);
        Ok(found)
    }

    fn write(&self, reply: &mut Reply, found: &Found) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(&*found.member);
        if self.with_distance {
            write_distance(reply, found.distance);
        }
        if self.with_hash {
            reply.integer(found.score as i64);
        }
        if self.with_place {
            write_place(reply, Place::from_score(found.score));
        }
    }
}

struct Found<'s> {
    member: Element<'s>,
    score: f64,
    distance: f64,
}

fn search(cx: &mut Context, args: Args, spelling: Spelling, reply: &mut Reply) -> Result {
    let (source, event) = match spelling {
        Spelling::SearchStore => (args[2], "geosearchstore"),
        _ => (args[1], "georadiusstore"),
    };
    let limits = pack_limits(cx.config);
    let set = cx.read::<SortedSet>(source)?.unwrap_or_default();
    let query = Query::parse(args, spelling, set)?;
    let found = query.run(args[0], spelling, set)?;
    let Some(destination) = query.destination else {
        reply.array(found.len());
        found.iter().for_each(|found| query.write(reply, found));
        return Ok(());
    };
    reply.integer(found.len());
    let mut result = SortedSet::default();
    for Found { member, score, distance } in found {
        result.insert(&member, if query.stores_distance { distance } else { score }, &limits);
    }
    cx.store_result(destination, result, KeyspaceEvents::ZSET, event);
    Ok(())
}
