//! LCS: the longest common subsequence of two strings.

use pcache_protocol::Reply;

use super::Text;
use crate::args::{Options, integer};
use crate::{Args, Context, Error, Result};

/// Bytes that are consecutive in both strings.
struct Match {
    in_a: usize,
    in_b: usize,
    len: usize,
}

/// The parts of the subsequence, last first. Takes one bit for each pair of bytes, and one row of lengths.
fn matches(a: &[u8], b: &[u8]) -> Vec<Match> {
    let a_is_outer = a.len() >= b.len();
    let (outer, inner) = if a_is_outer { (a, b) } else { (b, a) };
    let mut shortens_a = vec![0u64; (a.len() * b.len()).div_ceil(64)];
    let (mut lengths, mut cell) = (vec![0u32; inner.len()], 0);
    for outer_byte in outer {
        let (mut diagonal, mut left) = (0, 0);
        for (inner_byte, length) in inner.iter().zip(&mut lengths) {
            let above = *length;
            // A tie shortens `b`, which picks the same subsequence as Redis.
            shortens_a[cell / 64] |=
                u64::from(if a_is_outer { above > left } else { left > above }) << (cell % 64);
            *length = if outer_byte == inner_byte { diagonal + 1 } else { above.max(left) };
            (diagonal, left, cell) = (above, *length, cell + 1);
        }
    }

    let (mut found, mut a_len, mut b_len) = (Vec::new(), a.len(), b.len());
    while a_len > 0 && b_len > 0 {
        let len = a[..a_len].iter().rev().zip(b[..b_len].iter().rev()).take_while(|(a, b)| a == b).count();
        let (row, column) = if a_is_outer { (a_len, b_len) } else { (b_len, a_len) };
        let cell = (row - 1) * inner.len() + column - 1;
        if len > 0 {
            (a_len, b_len) = (a_len - len, b_len - len);
            found.push(Match { in_a: a_len, in_b: b_len, len });
        } else if shortens_a[cell / 64] >> (cell % 64) & 1 == 1 {
            a_len -= 1;
        } else {
            b_len -= 1;
        }
    }
    found
}

pub(super) fn lcs(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    let (Ok(a), Ok(b)) = (cx.find::<Text>(args[1]), cx.find::<Text>(args[2])) else {
        return Err(Error::new("ERR The specified keys must contain string values"));
    };
    let [a, b] = [a, b].map(|slot| slot.map(|slot| cx.view::<Text>(slot)).unwrap_or_default());
    let (mut wants_len, mut wants_places, mut with_len, mut min_len) = (false, false, false, 0);
    let mut options = Options(&args[3..]);
    while let Some(option) = options.next() {
        match &*option {
            b"LEN" => wants_len = true,
            b"IDX" => wants_places = true,
            b"WITHMATCHLEN" => with_len = true,
            b"MINMATCHLEN" => min_len = integer(options.value()?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_places {
        return Err(Error::new("ERR If you want both the length and indexes, please just use IDX."));
    }
    // Redis's table takes four bytes a pair. The same limit bounds the time here.
    if (a.len() + 1).saturating_mul(b.len() + 1) > cx.config.proto_max_bulk_len / 4 {
        return Err(Error::new(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut found = matches(a, b);
    let total: usize = found.iter().map(|part| part.len).sum();
    if wants_len {
        reply.integer(total);
    } else if wants_places {
        found.retain(|part| part.len >= min_len);
        reply.map(2);
        reply.field("matches").array(found.len());
        found.iter().for_each(|part| write_match(reply, part, with_len));
        reply.field("len").integer(total);
    } else {
        reply.bulk(
            found.iter().rev().flat_map(|part| &a[part.in_a..][..part.len]).copied().collect::<Vec<_>>(),
        );
    }
    Ok(())
}

fn write_match(reply: &mut Reply, part: &Match, with_len: bool) {
    reply.array(2 + usize::from(with_len));
    for start in [part.in_a, part.in_b] {
        reply.array(2);
        reply.integer(start);
        reply.integer(start + part.len - 1);
    }
    if with_len {
        reply.integer(part.len);
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Session;

    #[test]
    fn matches_are_listed_from_the_end() {
        Session::new().check(
            r#"
            mset a a-red-fox b redder_fox! => +OK
            lcs a b => "redfox"
            lcs b a len => :6
            lcs a b idx withmatchlen minmatchlen 3 => ["matches", [[[:6, :8], [:7, :9], :3], [[:2, :4], [:0, :2], :3]], "len", :6]
            lcs a missing => ""
            "#,
        );
    }

    #[test]
    fn strings_that_would_take_too_long_are_refused() {
        Session::new().check(
            "setrange a 20000 x => :20001
             lcs a a => -ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        );
    }
}
