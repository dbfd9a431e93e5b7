//! Error replies. Their texts are Redis's, because clients match on them.

use std::borrow::Cow;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// The text of an error reply, starting with its code.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_AN_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub const OVERFLOW: Self = Self::new("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub const DB_OUT_OF_RANGE: Self = Self::new("ERR DB index is out of range");
    pub const STRING_TOO_LONG: Self =
        Self::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

    pub const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// An error that repeats one of the client's arguments, up to any NUL in it.
    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        let shown = argument.split(|&byte| byte == 0).next().unwrap_or_default();
        [before.as_bytes(), shown, after.as_bytes()].concat().into()
    }

    /// `name` is as in the table, such as `config|get`.
    pub fn arity(name: &str) -> Self {
        format!("ERR wrong number of arguments for '{name}' command").into()
    }

    /// `name` is the command as the client sent it.
    pub(crate) fn invalid_expire_time(name: &[u8]) -> Self {
        Self::quoting("ERR invalid expire time in '", &name.to_ascii_lowercase(), "' command")
    }

    /// For a subcommand that exists but was given options it does not have.
    pub fn subcommand_syntax(args: &[&[u8]]) -> Self {
        let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(args[0]).to_ascii_uppercase());
        Self::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            &args[1][..args[1].len().min(128)],
            &advice,
        )
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<Vec<u8>> for Error {
    fn from(text: Vec<u8>) -> Self {
        Self(Cow::Owned(text))
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl std::fmt::Debug for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, out)
    }
}

impl std::error::Error for Error {}
