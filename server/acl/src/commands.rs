//! Which commands a selector allows: a list of `+` and `-` rules, of which the last that applies wins.

use pcache_commands::Args;
use pcache_commands::table::{Categories, Spec};

use crate::{RuleResult, SYNTAX_ERROR, is_one_word};

const UNKNOWN: &str = "Unknown command or category name in ACL";

/// Finds a category by its name in any letter case.
pub fn category(name: &[u8]) -> Option<Categories> {
    let mut categories = Categories::all().iter_names();
    categories.find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes())).map(|(_, category)| category)
}

pub fn category_names(categories: Categories) -> Vec<String> {
    categories.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect()
}

#[derive(Clone, Default)]
pub(crate) struct CommandRules {
    /// What holds when no rule applies.
    allows_the_rest: bool,
    rules: Vec<(bool, Target)>,
}

#[derive(Clone, PartialEq)]
enum Target {
    Category(Categories),
    /// A command with all its subcommands, or one subcommand.
    Command(&'static str),
    /// A command that has no subcommands, with this first argument, as in `select|0`.
    FirstArgument(&'static str, Vec<u8>),
}

/// Whether `name` is `command` or one of its subcommands.
fn covers(command: &str, name: &str) -> bool {
    name.strip_prefix(command).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}

impl Target {
    fn parse(text: &[u8], allow: bool, known: &[&'static str]) -> Result<Self, &'static str> {
        if let Some(name) = text.strip_prefix(b"@") {
            return category(name).map(Self::Category).ok_or(UNKNOWN);
        }
        let find = |name: &[u8]| {
            let name = str::from_utf8(name).ok()?;
            known.iter().find(|own| covers(name, own)).map(|own| &own[..name.len()])
        };
        if let Some(command) = find(text) {
            return Ok(Self::Command(command));
        }
        let bar = text.iter().rposition(|byte| *byte == b'|').filter(|_| allow).ok_or(UNKNOWN)?;
        let (command, argument) = (find(&text[..bar]).ok_or(UNKNOWN)?, &text[bar + 1..]);
        if command.contains('|') {
            return Err("Allowing first-arg of a subcommand is not supported");
        }
        if argument.is_empty() || !is_one_word(argument) {
            return Err(SYNTAX_ERROR);
        }
        if known.iter().any(|own| *own != command && covers(command, own)) {
            return Err(UNKNOWN);
        }
        Ok(Self::FirstArgument(command, argument.to_vec()))
    }

    fn applies_to(&self, spec: &Spec, args: Args) -> bool {
        match self {
            Self::Category(category) => spec.categories.contains(*category),
            Self::Command(command) => covers(command, spec.name),
            Self::FirstArgument(command, first) => {
                *command == spec.name && args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(first))
            }
        }
    }

    /// Whether a rule about this leaves nothing for an earlier one to decide.
    fn supersedes(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Command(command), Self::Command(name) | Self::FirstArgument(name, _)) => {
                covers(command, name)
            }
            _ => self == earlier,
        }
    }
}

impl CommandRules {
    /// `target` is what follows the `+` or `-`, in lower case.
    pub fn apply(&mut self, allow: bool, target: &[u8], known: &[&'static str]) -> RuleResult {
        if target == b"@all" {
            *self = Self { allows_the_rest: allow, rules: Vec::new() };
            return Ok(());
        }
        let target = Target::parse(target, allow, known)?;
        self.rules.retain(|(_, earlier)| !target.supersedes(earlier));
        self.rules.push((allow, target));
        Ok(())
    }

    pub fn allow_everything(&self) -> bool {
        self.allows_the_rest && self.rules.is_empty()
    }

    pub fn allow(&self, spec: &Spec, args: Args) -> bool {
        let last = self.rules.iter().rev().find(|(_, target)| target.applies_to(spec, args));
        last.map_or(self.allows_the_rest, |(allow, _)| *allow)
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let word = |allow: bool, target: &[u8]| [if allow { b"+" } else { b"-" }, target].concat();
        let rules = self.rules.iter().map(|(allow, target)| match target {
            Target::Category(category) => {
                word(*allow, format!("@{}", category_names(*category)[0]).as_bytes())
            }
            Target::Command(name) => word(*allow, name.as_bytes()),
            Target::FirstArgument(name, first) => word(*allow, &[name.as_bytes(), b"|", first].concat()),
        });
        std::iter::once(word(self.allows_the_rest, b"@all")).chain(rules).collect()
    }
}
