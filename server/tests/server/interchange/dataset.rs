//! Data that reaches every type, every encoding, and the edges between them.

use pcache_testkit::{Client, Frame};

const FAR_FUTURE_MS: &str = "4102444800123";

#[track_caller]
fn write(client: &mut Client, start: &[&str], rest: impl IntoIterator<Item = impl Into<Vec<u8>>>) {
    let args: Vec<Vec<u8>> =
        start.iter().map(|&arg| arg.into()).chain(rest.into_iter().map(Into::into)).collect();
    let reply = client.call(&args);
    assert!(!matches!(reply, Frame::Error(_)), "{start:?}: {reply:?}");
}

#[track_caller]
pub fn run_all(client: &mut Client, lines: &str) {
    for line in lines.lines() {
        let reply = client.run(line);
        assert!(!reply.starts_with('-'), "{line}: {reply}");
    }
}

/// Integers of every width, text that only looks like one, and text at each boundary of a length.
fn edge_elements() -> Vec<Vec<u8>> {
    let integers = [0, 7, 12, 15, 23, 31, 63].into_iter().flat_map(|bit| {
        let edge = 1i128 << bit;
        [edge - 1, edge, -edge, -edge - 1].map(|number| number.to_string().into_bytes())
    });
    let odd = ["", "-0", "007", "+1", "1.0", "a\r\nb\0"].map(Vec::from);
    let texts = [20, 21, 63, 64].map(|length| vec![0xff; length]);
    integers.chain(odd).chain(texts).collect()
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn numbered(prefix: &str, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|number| format!("{prefix}{number}").into()).collect()
}

pub fn fill(client: &mut Client) {
    strings(client);
    let long = [126, 4095, 4096, 16_377, 16_379, 16_384, 70_000].map(noise);
    let shapes = [
        ("one", numbered("only", 1)),
        ("edges", edge_elements()),
        ("long", long.into_iter().chain([vec![b'z'; 300_000]]).collect()),
        ("integers", numbered("-7000", 100)),
        ("64", numbered("element ", 64)),
        ("65", numbered("element ", 65)),
        ("many", numbered("an element that is long enough to compress ", 1500)),
        ("many integers", numbered("", 700)),
    ];
    shapes.iter().for_each(|(name, elements)| collections(client, name, elements));
    streams(client);
    run_all(
        client,
        r##"ZADD scores -inf a inf b 0 c 0.1 d -2.5 e 1e300 f 5e-324 g 9007199254740993 h 3 i 3 j
           PFADD visitors a b c
           GEOADD places 13.361389 38.115556 Palermo
           FUNCTION LOAD "#!lua name=library\nredis.register_function('answer', function() return 42 end)""##,
    );
    for key in ["list:many", "hash:one", "stream:groups", "string:long"] {
        write(client, &["PEXPIREAT", key], [FAR_FUTURE_MS]);
    }
    run_all(client, "SELECT 15 \n SET elsewhere 1 \n SADD set:one other \n SELECT 0");
}

/// Needs a server that has HPEXPIREAT.
pub fn add_field_ttls(client: &mut Client) {
    write(client, &["HPEXPIREAT", "hash:65", FAR_FUTURE_MS, "FIELDS", "2"], numbered("element ", 2));
    write(client, &["HPEXPIREAT", "hash:65", "4102444700000", "FIELDS", "1"], ["element 9"]);
    write(client, &["HPEXPIREAT", "hash:many integers", FAR_FUTURE_MS, "FIELDS", "300"], numbered("", 300));
}

fn strings(client: &mut Client) {
    edge_elements().into_iter().for_each(|text| write(client, &["SET"], [text.clone(), text]));
    let half_repeated = noise(1_300_000).chunks(32).flat_map(|chunk| chunk.repeat(2)).collect();
    for (key, value) in [("long", noise(200_000)), ("run", vec![b'a'; 500_000]), ("half", half_repeated)] {
        write(client, &["SET", &format!("string:{key}")], [value]);
    }
    write(client, &["SET"], [noise(5000), b"under a long key".into()]);
}

fn collections(client: &mut Client, name: &str, elements: &[Vec<u8>]) {
    let each = || elements.iter().cloned();
    write(client, &["RPUSH", &format!("list:{name}")], each());
    write(client, &["SADD", &format!("set:{name}")], each());
    write(client, &["HSET", &format!("hash:{name}")], each().zip(each().rev()).flat_map(<[_; 2]>::from));
    let scored =
        each().zip(0..).flat_map(|(member, n)| [(f64::from(n * 37 % 11) / 4.0).to_string().into(), member]);
    write(client, &["ZADD", &format!("zset:{name}")], scored);
    let entries = each().zip(1..).map(|(element, n): (_, usize)| {
        let field = if n.is_multiple_of(5) { element.clone() } else { b"field".into() };
        let id = format!("{}-{}", n / 3 + 1, n % 3 * 5000);
        [b"XADD".into(), format!("stream:{name}").into(), id.into(), field, element]
    });
    assert!(client.pipeline(entries).iter().all(|reply| matches!(reply, Frame::Bulk(_))));
}

fn streams(client: &mut Client) {
    for number in 1..=8 {
        write(client, &["XADD", "stream:groups", &format!("{number}-1")], ["a", "1", "b", "2"]);
    }
    run_all(
        client,
        "XGROUP CREATE stream:groups workers 0
         XGROUP CREATE stream:groups latecomers $
         XGROUP CREATECONSUMER stream:groups workers idle
         XREADGROUP GROUP workers alice COUNT 3 STREAMS stream:groups >
         XREADGROUP GROUP workers bob COUNT 3 STREAMS stream:groups >
         XCLAIM stream:groups workers bob 0 2-1
         XACK stream:groups workers 3-1
         XDEL stream:groups 3-1 8-1
         XGROUP CREATE stream:never-used group $ MKSTREAM
         XADD stream:emptied MAXLEN 0 18446744073709551615-7 a 1",
    );
}

/// Pending entries whose entries are gone. Redis and Valkey lose these in a base of commands.
pub fn add_orphaned_pending(client: &mut Client) {
    for key in ["stream:trimmed", "stream:deleted", "stream:drained"] {
        (1..=5).for_each(|number| write(client, &["XADD", key, &format!("{number}-0")], ["a", "1"]));
        run_all(
            client,
            &format!("XGROUP CREATE {key} group 0 \n XREADGROUP GROUP group alice STREAMS {key} >"),
        );
    }
    run_all(
        client,
        "XTRIM stream:trimmed MAXLEN 2 \n XDEL stream:deleted 1-0 3-0 5-0 \n XTRIM stream:drained MAXLEN 0",
    );
}
