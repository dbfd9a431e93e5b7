//! One command, and questions about its arguments.

use pcache_protocol::number::parse_i64;

#[derive(Clone)]
pub struct Request {
    pub args: Vec<Vec<u8>>,
    /// As in the command table, such as `xinfo|stream`.
    pub name: String,
}

impl Request {
    pub fn new(args: Vec<Vec<u8>>) -> Self {
        let has_subcommands = matches!(&args[0][..], b"object" | b"memory" | b"xgroup" | b"xinfo");
        let parts = args.iter().take(1 + usize::from(has_subcommands));
        let name =
            parts.map(|part| String::from_utf8_lossy(part).to_lowercase()).collect::<Vec<_>>().join("|");
        Self { args, name }
    }

    /// `line` with each `?` replaced by the next of `values`.
    pub fn of(line: &str, values: &[&[u8]]) -> Self {
        let mut values = values.iter();
        let word = |word: &str| if word == "?" { values.next().unwrap().to_vec() } else { word.into() };
        Self::new(line.split(' ').map(word).collect())
    }

    /// Whether it is one of these commands, separated by spaces.
    pub fn is(&self, names: &str) -> bool {
        names.split(' ').any(|name| name == self.name)
    }

    /// Empty if there is none.
    pub fn arg(&self, index: usize) -> &[u8] {
        self.args.get(index).map_or(&[], Vec::as_slice)
    }

    pub fn integer(&self, index: usize) -> Option<i64> {
        parse_i64(self.arg(index))
    }

    /// Whether any of these words, separated by spaces, is an argument.
    pub fn has(&self, words: &str) -> bool {
        self.after(words).next().is_some()
    }

    /// The position after each of these words.
    pub fn after(&self, words: &str) -> impl Iterator<Item = usize> {
        let is_wanted =
            move |arg: &[u8]| words.split(' ').any(|word| arg.eq_ignore_ascii_case(word.as_bytes()));
        (1..self.args.len()).filter(move |&at| is_wanted(&self.args[at])).map(|at| at + 1)
    }
}

impl AsRef<[Vec<u8>]> for Request {
    fn as_ref(&self) -> &[Vec<u8>] {
        &self.args
    }
}

/// As redis-cli reads it.
impl std::fmt::Display for Request {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.args.iter().try_for_each(|arg| match !arg.is_empty() && arg.iter().all(u8::is_ascii_graphic) {
            true => write!(out, "{} ", arg.escape_ascii()),
            false => write!(out, "\"{}\" ", arg.escape_ascii()),
        })
    }
}
