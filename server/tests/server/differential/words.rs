//! Random arguments. They come from small pools, so that commands meet each other's data.

use fastrand::Rng;

/// Three for each of strings, lists, sets, hashes, sorted sets, streams and HyperLogLogs.
pub const KEYS: [&str; 21] = [
    "s1", "s2", "s3", "l1", "l2", "l3", "t1", "t2", "t3", "h1", "h2", "h3", "z1", "z2", "z3", "x1", "x2",
    "x3", "p1", "p2", "p3",
];

/// A sorted set whose scores are all equal, as ranges of members need.
pub const LEVEL_KEY: &str = "level";
/// A sorted set of distinct places, so that no distances tie.
pub const PLACES_KEY: &str = "places";
/// Always a string, in database 0.
pub const WRONG_KEY: &str = "wrong";
pub const MISSING_KEY: &str = "missing";

pub const EDGE_NUMBERS: &str = "0 1 -1 2 -0 +1 01 1.0 0x10 1e3 2147483647 2147483648 -2147483648 -2147483649 \
    4294967296 4611686018427387904 -4611686018427387904 9223372036854775806 9223372036854775807 \
    9223372036854775808 -9223372036854775807 -9223372036854775808 -9223372036854775809 18446744073709551615 \
    18446744073709551616 inf -inf nan 1e308 1e400 1e-320";

const JUNK: &str = "x - + ( [ (1 [a $ > ~ = # 1- 1-1-1 0-0 18446744073709551615-18446744073709551615 NX XX GT \
    CH COUNT LIMIT GET WITHSCORES WITHVALUES BYSCORE REV MATCH LEFT MIN FIELDS STREAMS MAXLEN ASC ANY BIT";

/// Beyond the clock, so that generated IDs mix with chosen ones.
const FIRST_STREAM_MS: u64 = 9_000_000_000_000;
/// In the year 2128.
const FAR_FUTURE_SECONDS: u64 = 5_000_000_000;

pub fn is_key(arg: &[u8]) -> bool {
    KEYS.iter().any(|key| key.as_bytes() == arg)
}

pub struct Words {
    pub random: Rng,
    /// Values as DUMP gives them.
    payloads: Vec<Vec<u8>>,
    stream_ms: u64,
    queue_ms: u64,
    /// Places lie within `spread` degrees of this longitude and latitude.
    region: (f64, f64),
    spread: f64,
}

impl Words {
    pub fn new(seed: u64, payloads: Vec<Vec<u8>>) -> Self {
        let mut random = Rng::with_seed(seed);
        let region = (random.choice([0.0, 13.4, -122.3, 180.0]).unwrap(), random.f64() * 120.0 - 60.0);
        let spread = random.choice([0.01, 1.0, 10.0]).unwrap();
        Self { random, payloads, stream_ms: FIRST_STREAM_MS, queue_ms: FIRST_STREAM_MS, region, spread }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }

    fn pick(&mut self, words: &str) -> String {
        self.random.choice(words.split(' ').collect::<Vec<_>>()).unwrap().into()
    }

    /// Something that does not belong.
    pub fn junk(&mut self) -> Vec<u8> {
        match self.random.u8(..10) {
            0 => Vec::new(),
            1 => self.word("key"),
            2..5 => self.pick(JUNK).into(),
            _ => self.pick(EDGE_NUMBERS).into(),
        }
    }

    pub fn word(&mut self, name: &str) -> Vec<u8> {
        match name {
            "value" => match self.random.u8(..20) {
                0 => Vec::new(),
                1 => vec![self.random.alphabetic() as u8; self.random.usize(60..70)],
                2 => self.word("bytes"),
                3..6 => self.word("integer"),
                6..8 => self.word("float"),
                8..12 => self.word("letters"),
                _ => self.word("member"),
            },
            "bytes" => {
                let byte = |random: &mut Rng| if random.u8(..4) == 0 { 0xff } else { random.u8(..) };
                (0..self.random.usize(1..20)).map(|_| byte(&mut self.random)).collect()
            }
            "payload" if self.one_in(10) => self.word("bytes"),
            "payload" => self.random.choice(&self.payloads).unwrap().clone(),
            _ => self.key(name).or_else(|| self.number(name)).unwrap_or_else(|| self.text(name)).into(),
        }
    }

    fn key(&mut self, name: &str) -> Option<String> {
        let family =
            ["string", "list", "set", "hash", "zset", "stream", "hll"].iter().position(|&n| n == name);
        let key = match (name, family) {
            (_, Some(family)) if !self.one_in(15) => KEYS[family * 3 + self.random.usize(..5) / 2],
            ("key", _) | (_, Some(_)) => self.random.choice(KEYS).unwrap(),
            ("level" | "places", _) if self.one_in(10) => {
                self.random.choice([WRONG_KEY, MISSING_KEY]).unwrap()
            }
            ("level", _) => LEVEL_KEY,
            ("places", _) => PLACES_KEY,
            _ => return None,
        };
        Some(key.into())
    }

    fn number(&mut self, name: &str) -> Option<String> {
        let is_edge = self.one_in(16);
        let random = &mut self.random;
        Some(match name {
            "integer" | "index" | "count" | "offset" | "float" | "score" | "seconds" | "ms"
            | "unix-seconds" | "unix-ms"
                if is_edge =>
            {
                self.pick(EDGE_NUMBERS)
            }
            "digit" => random.u8(..10).to_string(),
            "db" => self.pick("0 0 0 1 1 2 2 16 -1"),
            "cursor" => self.pick("0 0 0 0 0 0 0 0 7 x"),
            "integer" if random.bool() => random.i64(-9..10).to_string(),
            "integer" => (random.i64(..) >> random.u8(..64)).to_string(),
            "index" if random.u8(..6) == 0 => random.i64(-90..90).to_string(),
            "index" => random.i64(-5..7).to_string(),
            "count" => random.u8(..6).to_string(),
            "offset" => random.u16(..200).to_string(),
            "float" | "score" => match random.u8(..8) {
                0 => ((random.f64() - 0.5) * 10f64.powi(random.i32(-9..22))).to_string(),
                1 => format!("{}e{}", random.i8(..), random.i8(-25..25)),
                2 | 3 => (f64::from(random.i8(..)) / 10.0).to_string(),
                _ => random.i8(-3..8).to_string(),
            },
            // Far off, and too spread out for two deadlines to meet.
            "seconds" => random.u64(1_000_000..2_000_000_000).to_string(),
            "ms" => random.u64(1_000_000_000..1_000_000_000_000).to_string(),
            "unix-seconds" => (FAR_FUTURE_SECONDS + random.u64(..4)).to_string(),
            "unix-ms" => (FAR_FUTURE_SECONDS * 1000 + random.u64(..16) * 250).to_string(),
            "idle" => self.pick("0 0 0 -1 500000000000"),
            "timeout" => self.pick("0.001 0.001 0.001 0.001 0.002 -1 x"),
            "longitude" => {
                let degrees = self.region.0 + (random.f64() * 2.0 - 1.0) * self.spread;
                (if degrees > 180.0 { degrees - 360.0 } else { degrees }).to_string()
            }
            "latitude" => (self.region.1 + (random.f64() * 2.0 - 1.0) * self.spread).to_string(),
            "distance" => (random.f64() * self.spread * random.choice([100.0, 300.0]).unwrap()).to_string(),
            _ => return None,
        })
    }

    fn text(&mut self, name: &str) -> String {
        let mut after = |prefixes: &[&str], name| {
            let prefix = self.random.choice(prefixes).unwrap();
            format!("{prefix}{}", String::from_utf8_lossy(&self.word(name)))
        };
        match name {
            "weight" => after(&["w"], "digit"),
            "slot" => after(&["", "#"], "digit"),
            "score-bound" => after(&["", "", "("], "score"),
            "lex-bound" => match after(&["[", "[", "(", "(", "-", "+"], "member") {
                bound if bound.starts_with(['-', '+']) => bound[..1].into(),
                bound => bound,
            },
            "id-bound" => match after(&["", "", "(", "-", "+"], "id") {
                bound if bound.starts_with(['-', '+']) => bound[..1].into(),
                bound => bound,
            },
            "id" | "new-id" => self.stream_id(name == "new-id"),
            "next-id" => {
                self.queue_ms += 1;
                self.queue_ms.to_string()
            }
            "recent-id" => (self.queue_ms - self.random.u64(..12)).to_string(),
            "member" => self.pick("a b c d e ab B 1 2 3 10 -7 1.5"),
            "letters" => (0..self.random.u8(1..24)).map(|_| self.random.char('a'..='d')).collect(),
            "glob" => self.pick(r"* ? a* *1 [a-c]* [^a]? \a ?[12] [ *b*"),
            "pattern" => self.pick("w* w* w*->f w*->f w*-> s* # nosort"),
            "width" => format!("{}{}", self.pick("i u"), self.pick("1 2 5 8 8 16 31 32 63 64")),
            "unit" => self.pick("km km km KM mi mi m ft"),
            "group" => self.pick("g g g h"),
            "consumer" => self.pick("c c d e"),
            "about" => self.pick("~ ~ ~ ="),
            "dollar" => "$".into(),
            "newer" => ">".into(),
            _ => panic!("the grammar names an unknown word: ${name}"),
        }
    }

    fn stream_id(&mut self, is_new: bool) -> String {
        self.stream_ms += u64::from(is_new && self.random.bool());
        let ms = self.stream_ms - if is_new { 0 } else { self.random.u64(..14) };
        match self.random.u8(..8) {
            0 | 1 if is_new => "*".into(),
            2..6 if is_new => format!("{ms}-*"),
            0..5 => ms.to_string(),
            _ => format!("{ms}-{}", self.random.u8(..3)),
        }
    }
}
