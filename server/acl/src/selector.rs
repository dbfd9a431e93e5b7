//! One set of permissions: commands, keys and channels. A request must fit wholly within one selector.

use pcache_commands::Args;
use pcache_commands::args::keyword;
use pcache_commands::table::{Flags, KeyFlags, Spec};
use pcache_protocol::glob;

use crate::commands::CommandRules;
use crate::{Denial, RuleResult, Rulebook, SYNTAX_ERROR, is_one_word};

const READ: u8 = 1;
const WRITE: u8 = 2;

const KEY_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does \
                             not have any effect. Try 'resetkeys' to start with an empty list of patterns";
const CHANNEL_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
                                 does not have any effect. Try 'resetchannels' to start with an empty list of channels";

#[derive(Clone)]
pub struct Selector {
    commands: CommandRules,
    /// Each pattern with its `READ` and `WRITE` bits. `None` is every key.
    keys: Option<Vec<(Vec<u8>, u8)>>,
    /// `None` is every channel.
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    pub(crate) fn new(rulebook: &Rulebook) -> Self {
        let channels = (!rulebook.all_channels).then(Vec::new);
        Self { commands: CommandRules::default(), keys: Some(Vec::new()), channels }
    }

    pub(crate) fn apply(&mut self, rule: &[u8], rulebook: &Rulebook) -> RuleResult {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" => self.commands.apply(true, b"@all", &[])?,
            b"nocommands" => self.commands.apply(false, b"@all", &[])?,
            [sign @ (b'+' | b'-'), target @ ..] => {
                self.commands.apply(*sign == b'+', target, &rulebook.commands)?
            }
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => {
                let (channels, pattern) =
                    (self.channels.as_mut().ok_or(CHANNEL_AFTER_ALL)?, rule[1..].to_vec());
                if !is_one_word(&pattern) {
                    return Err(SYNTAX_ERROR);
                }
                if !channels.contains(&pattern) {
                    channels.push(pattern);
                }
            }
            _ => return Err(SYNTAX_ERROR),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> RuleResult {
        let keys = self.keys.as_mut().ok_or(KEY_AFTER_ALL)?;
        let tilde = rule.iter().position(|byte| *byte == b'~').ok_or(SYNTAX_ERROR)?;
        let access = match &rule[..tilde].to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => READ | WRITE,
            b"%R" => READ,
            b"%W" => WRITE,
            _ => return Err(SYNTAX_ERROR),
        };
        let pattern = &rule[tilde + 1..];
        if !is_one_word(pattern) {
            return Err(SYNTAX_ERROR);
        }
        match keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known_access)) => *known_access |= access,
            None => keys.push((pattern.to_vec(), access)),
        }
        // That pattern is written out as `~*`, after which no other could be read back.
        if keys.iter().any(|(pattern, access)| pattern == b"*" && *access == READ | WRITE) {
            self.keys = None;
        }
        Ok(())
    }

    pub(crate) fn allows_everything(&self) -> bool {
        self.commands.allow_everything() && self.keys.is_none() && self.channels.is_none()
    }

    pub(crate) fn check(&self, spec: &Spec, args: Args) -> Result<(), Denial> {
        if !spec.flags.contains(Flags::NO_AUTH) && !self.commands.allow(spec, args) {
            return Err(Denial::Command);
        }
        if let Some(patterns) = &self.keys {
            let granted = |needed: u8| patterns.iter().filter(move |(_, access)| access & needed == needed);
            for (at, flags) in spec.keys(args) {
                if !granted(needed_access(flags)).any(|(pattern, _)| glob::matches(pattern, args[at])) {
                    return Err(Denial::Key(at));
                }
            }
            if let Some(at) = sort_option_that_reads_keys(spec, args)
                && !granted(READ).any(|(pattern, _)| pattern == b"*")
            {
                return Err(Denial::SortOption(at));
            }
        }
        let mut channels = match spec.name {
            "publish" | "spublish" => 1..args.len().min(2),
            "subscribe" | "ssubscribe" | "psubscribe" => 1..args.len(),
            _ => return Ok(()),
        };
        let refused = channels.find(|at| !self.allows_channel(args[*at], spec.name == "psubscribe"));
        refused.map_or(Ok(()), |at| Err(Denial::Channel(at)))
    }

    /// A subscription's pattern must be spelled exactly as an allowed one, since it could match more.
    pub(crate) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows =
            |allowed: &Vec<u8>| if is_pattern { allowed == name } else { glob::matches(allowed, name) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(allows))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.commands.words()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let word = |(pattern, access): &(Vec<u8>, u8)| match *access {
            READ => [b"%R~", &pattern[..]].concat(),
            WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec![b"~*".to_vec()], |keys| keys.iter().map(word).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let word = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels.as_ref().map_or_else(|| vec![b"&*".to_vec()], |all| all.iter().map(word).collect())
    }

    /// The rules that make this selector from a new one, whatever `acl-pubsub-default` is.
    pub(crate) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}

fn needed_access(flags: KeyFlags) -> u8 {
    let writes = flags.intersects(KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE);
    (if flags.contains(KeyFlags::ACCESS) { READ } else { 0 }) | (if writes { WRITE } else { 0 })
}

/// The position of a BY or GET whose pattern makes key names out of the data.
fn sort_option_that_reads_keys(spec: &Spec, args: Args) -> Option<usize> {
    if !matches!(spec.name, "sort" | "sort_ro") {
        return None;
    }
    let mut at = 2;
    while let Some([option, value, ..]) = args.get(at..) {
        at += match &*keyword(option) {
            b"BY" | b"GET" if value.contains(&b'*') => return Some(at),
            b"BY" | b"GET" | b"STORE" => 2,
            b"LIMIT" => 3,
            _ => 1,
        };
    }
    None
}
