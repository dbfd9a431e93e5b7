//! The servers' ACL users. Rules pass through the server's own parser and come out as ACL LIST spells them, so they
//! compare as text, and no server can fail to start on them.

use pcache_acl::{Users, command_names, password_hash};
use pcache_config::quote;

use crate::server::{OWN_USERS, Password};

/// With these a user could shut the operator out, or take its part.
const WITHHELD: [&str; 9] = [
    "acl|setuser",
    "acl|deluser",
    "acl|load",
    "config|set",
    "client|pause",
    "pcache.fence",
    "replicaof",
    "slaveof",
    "failover",
];

/// What a user may do, without its passwords.
#[derive(Clone, Debug)]
pub struct Permissions(Vec<String>);

#[derive(Clone, PartialEq)]
pub struct Account {
    pub name: String,
    pub rules: Vec<String>,
}

impl std::fmt::Debug for Account {
    // The rules hold the passwords' hashes.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl Permissions {
    /// The error never repeats what may be a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let words: Vec<_> =
            ["on"].into_iter().chain(text.split_ascii_whitespace()).map(str::to_owned).collect();
        for word in &words {
            let word = word.trim_matches(['(', ')']).to_ascii_lowercase();
            if word.starts_with(['>', '<', '#', '!']) || ["nopass", "resetpass", "reset"].contains(&&*word) {
                return Err(
                    "remove the rules about passwords, since the password comes from the Secret".into()
                );
            }
            if word.strip_prefix('+').is_some_and(|command| WITHHELD.contains(&command)) {
                return Err(format!("remove '{word}', which only the operator and the user default may run"));
            }
        }
        let denials = WITHHELD.map(|command| format!("-{command}"));
        // A selector grants by itself, whatever the rules around it deny.
        let narrow = |rule: String| match rule.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
            Some(selector) => format!("({selector} {})", denials.join(" ")),
            None => rule,
        };
        let narrowed: Vec<_> = spell_out(&words)?.into_iter().map(narrow).chain(denials.clone()).collect();
        spell_out(&narrowed).map(Self)
    }
}

impl Account {
    pub fn new(name: &str, permissions: &Permissions, hashes: impl Iterator<Item = String>) -> Self {
        let rules: Vec<_> =
            permissions.0.iter().cloned().chain(hashes.map(|hash| format!("#{hash}"))).collect();
        Self { name: name.to_owned(), rules: spell_out(&rules).expect("the rules and hashes were checked") }
    }

    /// The operator's two users.
    pub fn own(passwords: &[Password]) -> [Self; 2] {
        let everything = Permissions(["on", "~*", "&*", "+@all"].map(str::to_owned).into());
        OWN_USERS.map(|name| Self::new(name, &everything, passwords.iter().map(hash)))
    }

    /// As in ACL LIST.
    pub fn listed(&self) -> String {
        format!("user {} {}", self.name, self.rules.join(" "))
    }

    pub fn config_line(&self) -> String {
        let words: Vec<_> = [&self.name].into_iter().chain(&self.rules).map(quote).collect();
        format!("user {}\n", words.join(" "))
    }
}

pub fn hash(password: &Password) -> String {
    password_hash(password.0.as_bytes())
}

pub fn is_hash(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn spell_out(rules: &[String]) -> Result<Vec<String>, String> {
    let mut users = Users::new(command_names());
    users.define(b"user", rules).map_err(|error| error.to_string())?;
    let rules = users.get(b"user").expect("it was just defined").user().rules();
    Ok(rules.iter().map(|rule| String::from_utf8_lossy(rule).into_owned()).collect())
}
