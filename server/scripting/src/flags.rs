//! What code declares about itself: its flags, and the `#!` line that may carry them.

use crate::Refusal;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const WORDS: [(&str, Flags); 5] = [
    ("no-writes", Flags::NO_WRITES),
    ("allow-oom", Flags::ALLOW_OOM),
    ("allow-stale", Flags::ALLOW_STALE),
    ("no-cluster", Flags::NO_CLUSTER),
    ("allow-cross-slot-keys", Flags::ALLOW_CROSS_SLOT_KEYS),
];

impl Flags {
    /// As scripts spell them.
    pub fn words(self) -> Vec<&'static str> {
        WORDS.iter().filter(|(_, flag)| self.contains(*flag)).map(|(word, _)| *word).collect()
    }

    pub(crate) fn from_word(word: &[u8]) -> Option<Self> {
        WORDS.iter().find(|(known, _)| word.eq_ignore_ascii_case(known.as_bytes())).map(|(_, flag)| *flag)
    }
}

/// A first line that starts with `#!`.
pub(crate) struct Shebang<'a> {
    pub engine: String,
    pub options: Vec<String>,
    /// The rest. It starts with the line break, so that line numbers stay true.
    pub code: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// `source` starts with `#!`. Fails if the line does not end or its quotes do not close.
    pub fn parse(source: &'a [u8]) -> Option<Self> {
        let (line, code) = source.split_at(source.iter().position(|byte| *byte == b'\n')?);
        let words = pcache_protocol::split_line(line).ok()?;
        let mut words = words.iter().map(|word| String::from_utf8_lossy(word).into_owned());
        let engine = words.next()?.strip_prefix("#!")?.to_owned();
        Some(Self { engine, options: words.collect(), code })
    }
}

/// Splits the body of an EVAL into its flags, if it has a `#!` line, and its code.
pub(crate) fn split_script(body: &[u8]) -> Result<(Option<Flags>, &[u8]), Refusal> {
    if !body.starts_with(b"#!") {
        return Ok((None, body));
    }
    let Shebang { engine, options, code } = Shebang::parse(body).ok_or("Invalid script shebang")?;
    if engine != "lua" {
        return Err(Refusal(format!("Unexpected engine in script shebang: #!{engine}")));
    }
    let mut flags = Flags::empty();
    for option in options {
        let unknown = || Refusal(format!("Unknown lua shebang option: {option}"));
        for word in option.strip_prefix("flags=").ok_or_else(unknown)?.split_terminator(',') {
            let unexpected = || Refusal(format!("Unexpected flag in script shebang: {word}"));
            flags |= Flags::from_word(word.as_bytes()).ok_or_else(unexpected)?;
        }
    }
    Ok((Some(flags), code))
}
