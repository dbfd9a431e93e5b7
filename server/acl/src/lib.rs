//! Users, their passwords and what they may do, by the rules of Redis 7.2.
//!
//! Nothing here reads a file or a clock. A change that is refused changes nothing, and a password is kept
//! only as its SHA-256.

mod commands;
mod denial;
mod log;
mod selector;
#[cfg(test)]
mod tests;
mod user;
mod users;

pub use commands::{category, category_names};
pub use denial::Denial;
pub use log::{Context, Entry, Log, Refusal};
pub use selector::Selector;
pub use user::{User, password_hash};
pub use users::{Account, DEFAULT_USER, Error, Users};

/// The names in the server's command table, for checking rules where no server runs.
pub fn command_names() -> Vec<&'static str> {
    include_str!("command_names.txt").lines().collect()
}

/// Why a rule is not valid, in Redis's words.
type RuleResult = Result<(), &'static str>;

const SYNTAX_ERROR: &str = "Syntax error";

/// What rules are read against.
struct Rulebook {
    /// As in the command table, such as `get` and `config|set`.
    commands: Vec<&'static str>,
    /// Whether a new selector may use every channel.
    all_channels: bool,
}

/// A name or pattern is written out between spaces, so it may hold none.
fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}
