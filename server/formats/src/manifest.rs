//! The manifest of a multi-part AOF: which files hold the data, and in what order they are replayed.
//!
//! A parsed manifest names only plain files of its own directory, each once.

use std::collections::HashSet;
use std::fmt;

use pcache_protocol::{quote, split_line};

/// Far more than any real manifest. Readers use it to bound what they read.
pub const MAX_BYTES: usize = 4 << 20;
const MAX_LINE_BYTES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    /// Replaced by a rewrite and waiting to be deleted. Never loaded.
    pub history: Vec<Part>,
    /// In rising order. New writes go to the last.
    pub increments: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub seq: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it lists no base and no increment")]
    Empty,
    #[error("it is larger than {MAX_BYTES} bytes")]
    TooLarge,
    #[error("it is UTF-16; save it as UTF-8")]
    Utf16,
    #[error("line {line}: {problem}")]
    Line { line: usize, problem: &'static str },
}

enum Role {
    Base,
    History,
    Increment,
}

impl Manifest {
    /// Accepts what Redis does, and also what an editor may add: a byte-order mark, CRLF, blank lines,
    /// no final newline.
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        if text.len() > MAX_BYTES {
            return Err(Error::TooLarge);
        }
        if text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff") {
            return Err(Error::Utf16);
        }
        let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
        let mut manifest = Self::default();
        let mut names = HashSet::new();
        for (index, line) in text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).enumerate() {
            if line.is_empty() || line.starts_with(b"#") {
                continue;
            }
            let at_line = |problem| Error::Line { line: index + 1, problem };
            let (part, role) = parse_line(line).map_err(at_line)?;
            if !names.insert(part.name.clone()) {
                return Err(at_line("the file is listed twice"));
            }
            manifest.add(part, role).map_err(at_line)?;
        }
        if manifest.parts().next().is_none() { Err(Error::Empty) } else { Ok(manifest) }
    }

    /// The files that hold data, in replay order.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    fn add(&mut self, part: Part, role: Role) -> Result<(), &'static str> {
        match role {
            Role::Base if self.base.is_some() => return Err("a second base"),
            Role::Base => self.base = Some(part),
            Role::History => self.history.push(part),
            Role::Increment if self.increments.last().is_some_and(|last| last.seq >= part.seq) => {
                return Err("increment numbers must rise");
            }
            Role::Increment => self.increments.push(part),
        }
        Ok(())
    }
}

fn parse_line(line: &[u8]) -> Result<(Part, Role), &'static str> {
    if line.len() > MAX_LINE_BYTES {
        return Err("longer than 1024 bytes");
    }
    let words = split_line(line).map_err(|_| "unbalanced quotes")?;
    let (pairs, []) = words.as_chunks::<2>() else {
        return Err("expected `file NAME seq NUMBER type b|h|i`");
    };
    // Taking either name would silently drop a part of the data.
    if pairs.iter().filter(|[key, _]| key.eq_ignore_ascii_case(b"file")).count() > 1 {
        return Err("it names two files; each needs a line of its own, ended by LF");
    }
    let field = |key: &str| {
        let [_, value] = pairs.iter().rfind(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))?;
        str::from_utf8(value).ok()
    };
    let name = field("file").ok_or("no `file` with a UTF-8 name")?;
    if matches!(name, "" | "." | "..") || name.contains(['/', '\\', '\0']) {
        return Err("`file` must be a plain name, not a path");
    }
    let seq = field("seq").and_then(|text| text.parse::<i64>().ok()).filter(|&seq| seq > 0);
    let seq = seq.ok_or("no `seq` with a positive number")?.unsigned_abs();
    let role = match field("type") {
        Some("b") => Role::Base,
        Some("h") => Role::History,
        Some("i") => Role::Increment,
        _ => return Err("no `type` with b, h or i"),
    };
    Ok((Part { name: name.to_owned(), seq }, role))
}

/// The text of the manifest file.
impl fmt::Display for Manifest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)];
        for (role, parts) in groups {
            for Part { name, seq } in parts {
                let plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(&byte));
                let name = if plain { name } else { &quote(name.as_bytes()) };
                writeln!(out, "file {name} seq {seq} type {role}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "file a.2.base.rdb seq 2 type b\nfile a.1.base.rdb seq 1 type h\n\
                         file \"a b\\n\\xc3\\xa9\" seq 3 type i\nfile a.4.incr.aof seq 4 type i\n";

    #[test]
    fn a_manifest_is_written_as_it_was_read() {
        let manifest = Manifest::parse(PLAIN.as_bytes()).unwrap();
        let names: Vec<_> = manifest.parts().map(|part| part.name.as_str()).collect();
        assert_eq!(names, ["a.2.base.rdb", "a b\né", "a.4.incr.aof"]);
        assert_eq!(manifest.to_string(), PLAIN);
    }

    #[test]
    fn order_case_unknown_keys_and_editor_habits_change_nothing() {
        let odd = "\u{feff}# by hand\r\n\r\nTYPE i startoffset 7 Seq 4 file a";
        assert_eq!(Manifest::parse(odd.as_bytes()), Manifest::parse(b"file a seq 4 type i\n"));
    }

    #[test]
    fn a_bad_line_is_named() {
        for second in [
            "file b seq 2 type",
            "file b seq 2",
            "file b seq 2 type i\rfile c seq 3 type i",
            "file b seq 0 type i",
            "file b seq 1 type i",
            "file b seq 2 type x",
            "file a seq 2 type h",
            "file ../b seq 2 type i",
            "file \"b seq 2 type i",
        ] {
            let outcome = Manifest::parse(format!("file a seq 1 type i\n{second}\n").as_bytes());
            assert!(matches!(outcome, Err(Error::Line { line: 2, .. })), "{second}: {outcome:?}");
        }
        assert!(Manifest::parse(b"file a seq 1 type b\nfile b seq 2 type b\n").is_err());
        assert_eq!(Manifest::parse(b"file a seq 1 type h\n"), Err(Error::Empty));
    }

    #[test]
    fn whatever_survives_damage_can_be_written_and_read_again() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let mut text = PLAIN.as_bytes()[..random.usize(1..=PLAIN.len())].to_vec();
            let at = random.usize(..text.len());
            text[at] = random.u8(..);
            if let Ok(manifest) = Manifest::parse(&text) {
                assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
            }
        }
    }
}
