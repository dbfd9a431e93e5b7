//! Why a request is not allowed, and how to say so.

use pcache_commands::Args;
use pcache_commands::table::Spec;

/// Ordered by how far the request got. Of several selectors, the one that got furthest gives the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// Holds the key's position in the request.
    Key(usize),
    /// SORT's BY or GET, at this position, could read any key.
    SortOption(usize),
    Channel(usize),
}

impl Denial {
    /// The reason in ACL LOG.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::Key(_) | Self::SortOption(_) => "key",
            Self::Channel(_) => "channel",
        }
    }

    /// The command, key or channel that was refused.
    pub fn object<'a>(self, spec: &Spec, args: Args<'a>) -> &'a [u8] {
        match self {
            Self::Command => spec.name.as_bytes(),
            Self::Key(at) | Self::Channel(at) => args[at],
            Self::SortOption(at) => args[at + 1],
        }
    }

    /// The code that starts the error reply.
    pub fn code(self) -> &'static str {
        if let Self::SortOption(_) = self { "ERR" } else { "NOPERM" }
    }

    /// The text of the error reply, after its code. It names no key or channel.
    pub fn brief(self, user: &[u8], spec: &Spec, args: Args) -> String {
        match self {
            Self::Key(_) | Self::Channel(_) => format!("No permissions to access a {}", self.reason()),
            _ => self.detailed(user, spec, args),
        }
    }

    /// What ACL DRYRUN says.
    pub fn detailed(self, user: &[u8], spec: &Spec, args: Args) -> String {
        if let Self::SortOption(at) = self {
            let option = args[at].to_ascii_uppercase();
            return format!(
                "{} option of SORT denied due to insufficient ACL permissions.",
                option.escape_ascii()
            );
        }
        let (user, object) =
            (String::from_utf8_lossy(user), String::from_utf8_lossy(self.object(spec, args)));
        let verb = if self == Self::Command { "run" } else { "access" };
        format!("User {user} has no permissions to {verb} the '{object}' {}", self.reason())
    }
}
