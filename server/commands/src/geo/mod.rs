//! Geo commands: sorted sets whose scores are places.

mod earth;
mod search;
#[cfg(test)]
mod tests;

use earth::Place;
use pcache_config::KeyspaceEvents;
use pcache_keyspace::SortedSet;
use pcache_protocol::Reply;

use crate::args::{float, keyword};
use crate::table::{Begin, Command, Find, Flags, Group, KeyFlags, KeySpec};
use crate::{Args, Context, Error, Handler, Result, pack_limits};

pub(crate) fn commands() -> Vec<Command<Handler>> {
    let row = |usage, arity, flags, handler: Handler| Group::GEO.command(usage, arity, flags, handler);
    let reading = |usage, arity, handler| row(usage, arity, Flags::READONLY, handler).key(KeyFlags::READ);
    let grow = Flags::WRITE | Flags::DENYOOM;
    let storing = |usage, from: usize, handler| {
        let after = |word| KeySpec {
            begin: Begin::Keyword { word, from },
            find: Find::Range { last: 0, step: 1, limit: 0 },
            flags: KeyFlags::OVERWRITE,
        };
        let row = row(usage, -(from as i32), grow, handler);
        row.key(KeyFlags::READ).keys(after("STORE")).keys(after("STOREDIST")).find_keys(search::find_keys)
    };
    let georadius = "georadius key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] \
                     [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]";
    let geosearch = "geosearch key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX \
                     width height unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]";
    vec![
        row("geoadd key [NX|XX] [CH] longitude latitude member ...", -5, grow, geoadd)
            .key(KeyFlags::MODIFY)
            .summary("Adds places to a sorted set"),
        reading("geopos key [member ...]", -2, geopos).summary("Reads the coordinates of members"),
        reading("geohash key [member ...]", -2, geohash).summary("Reads the geohashes of members"),
        reading("geodist key member member [M|KM|FT|MI]", -4, geodist)
            .summary("Measures the distance between two members"),
        reading(geosearch, -7, search::geosearch).summary("Finds the members in a circle or a box"),
        row("geosearchstore destination key option ... [STOREDIST]", -8, grow, search::geosearchstore)
            .key(KeyFlags::OVERWRITE)
            .keys(KeySpec::at(2, KeyFlags::READ))
            .summary("Stores what GEOSEARCH finds"),
        storing(georadius, 6, search::georadius).summary("Finds the members within a distance of a place"),
        storing("georadiusbymember key member radius unit [option ...]", 5, search::georadiusbymember)
            .summary("GEORADIUS around a member"),
        reading("georadius_ro key longitude latitude radius unit [option ...]", -6, search::georadius_ro)
            .summary("GEORADIUS for reading only"),
        reading("georadiusbymember_ro key member radius unit [option ...]", -5, search::georadiusbymember_ro)
            .summary("GEORADIUSBYMEMBER for reading only"),
    ]
}

fn parse_place(longitude: &[u8], latitude: &[u8]) -> Result<Place> {
    let (longitude, latitude) = (float(longitude)?, float(latitude)?);
    let invalid = || format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into();
    Place::new(longitude, latitude).ok_or_else(invalid)
}

fn meters_in(unit: &[u8]) -> Result<f64> {
    match &*keyword(unit) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn write_place(reply: &mut Reply, place: Place) {
    reply.array(2);
    for degrees in [place.longitude, place.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}

fn write_distance(reply: &mut Reply, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

fn geoadd(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (mut only_new, mut only_old, mut counts_moves, mut rest) = (false, false, false, &args[2..]);
    while let [option, after @ ..] = rest {
        match &*keyword(option) {
            b"NX" => only_new = true,
            b"XX" => only_old = true,
            b"CH" => counts_moves = true,
            _ => break,
        }
        rest = after;
    }
    let ((triples @ [_, ..], []), false) = (rest.as_chunks(), only_new && only_old) else {
        return Err(Error::SYNTAX);
    };
    let scored =
        |&[longitude, latitude, member]: &[_; 3]| Ok((member, parse_place(longitude, latitude)?.score()));
    let members = triples.iter().map(scored).collect::<Result<Vec<_>>>()?;
    let (limits, mut added, mut moved) = (pack_limits(cx.config), 0, 0);
    cx.upsert(args[1], |set: &mut SortedSet| {
        for (member, score) in members {
            set.update(member, &limits, |old| {
                match old {
                    None if !only_old => added += 1,
                    Some(old) if !only_new && old != score => moved += 1,
                    _ => return None,
                }
                Some(score)
            });
        }
    })?;
    cx.changed(args[1], KeyspaceEvents::ZSET, "zadd", added + moved);
    reply.integer(if counts_moves { added + moved } else { added });
    Ok(())
}

fn describe_each(
    cx: &mut Context,
    args: Args,
    reply: &mut Reply,
    write: fn(&mut Reply, Option<Place>),
) -> Result {
    let set = cx.read::<SortedSet>(args[1])?.unwrap_or_default();
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| write(reply, set.score(member).map(Place::from_score)));
    Ok(())
}

fn geopos(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    describe_each(cx, args, reply, |reply, place| match place {
        Some(place) => write_place(reply, place),
        None => reply.null_array(),
    })
}

fn geohash(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    describe_each(cx, args, reply, |reply, place| reply.bulk_or_null(place.map(Place::geohash)))
}

fn geodist(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => meters_in(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = cx.read::<SortedSet>(args[1])?.unwrap_or_default();
    match [args[2], args[3]].map(|member| set.score(member).map(Place::from_score)) {
        [Some(from), Some(to)] => write_distance(reply, from.meters_to(to) / unit),
        _ => reply.null(),
    }
    Ok(())
}
