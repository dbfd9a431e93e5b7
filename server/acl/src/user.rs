//! One user: whether it is on, its passwords, and its selectors.

use pcache_commands::Args;
use pcache_commands::table::Spec;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use crate::{Denial, RuleResult, Rulebook, SYNTAX_ERROR, Selector};

pub(crate) type PasswordHash = [u8; 32];

pub(crate) fn hash(password: &[u8]) -> PasswordHash {
    Sha256::digest(password).into()
}

/// A password as the rule `#hash` takes it.
pub fn password_hash(password: &[u8]) -> String {
    hex(&hash(password))
}

fn hex(hash: &PasswordHash) -> String {
    hash.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_hash(hex: &[u8]) -> Result<PasswordHash, &'static str> {
    let digit =
        |byte: &u8| b"0123456789abcdef".iter().position(|digit| digit == byte).map(|value| value as u8);
    let digits = hex.iter().map(digit).collect::<Option<Vec<u8>>>().filter(|digits| digits.len() == 64).ok_or(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
    )?;
    Ok(std::array::from_fn(|at| digits[2 * at] << 4 | digits[2 * at + 1]))
}

#[derive(Clone)]
pub struct User {
    name: Vec<u8>,
    enabled: bool,
    /// Any password is accepted.
    nopass: bool,
    /// Kept only to be shown again: RESTORE checks every payload.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    root: Selector,
    selectors: Vec<Selector>,
}

impl User {
    /// A user that is off and may do nothing.
    pub(crate) fn new(name: &[u8], rulebook: &Rulebook) -> Self {
        Self {
            name: name.to_vec(),
            enabled: false,
            nopass: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            root: Selector::new(rulebook),
            selectors: Vec::new(),
        }
    }

    pub(crate) fn apply(&mut self, rule: &[u8], rulebook: &Rulebook) -> RuleResult {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(hash(password)),
            [b'#', hex @ ..] => self.add_password(parse_hash(hex)?),
            [b'<', password @ ..] => self.remove_password(hash(password))?,
            [b'!', hex @ ..] => self.remove_password(parse_hash(hex)?)?,
            [b'(', rules @ .., b')'] => {
                let mut selector = Selector::new(rulebook);
                for rule in rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
                    // Written out again, such a pattern would close the selector early.
                    if rule.ends_with(b")") {
                        return Err(SYNTAX_ERROR);
                    }
                    selector.apply(rule, rulebook)?;
                }
                self.selectors.push(selector);
            }
            _ => match &rule.to_ascii_lowercase()[..] {
                b"on" => self.enabled = true,
                b"off" => self.enabled = false,
                b"nopass" => (self.nopass, self.passwords) = (true, Vec::new()),
                b"resetpass" => (self.nopass, self.passwords) = (false, Vec::new()),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.selectors.clear(),
                b"reset" => *self = Self::new(&self.name, rulebook),
                _ => self.root.apply(rule, rulebook)?,
            },
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.nopass = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> RuleResult {
        let at = self.passwords.iter().position(|known| *known == hash);
        self.passwords
            .remove(at.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    /// Compares with every password, in constant time.
    pub(crate) fn accepts(&self, given: &PasswordHash) -> bool {
        let matched = self.passwords.iter().fold(Choice::from(0), |any, known| any | known.ct_eq(given));
        self.enabled & (self.nopass | bool::from(matched))
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    pub fn needs_password(&self) -> bool {
        !self.nopass
    }

    /// `args` is the whole request, and `spec` its row in the command table.
    #[inline]
    pub fn check(&self, spec: &Spec, args: Args) -> Result<(), Denial> {
        if self.root.allows_everything() { Ok(()) } else { self.check_each_selector(spec, args) }
    }

    fn check_each_selector(&self, spec: &Spec, args: Args) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(spec, args) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    /// Whether a subscription may go on.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    /// The permissions written outside any parentheses.
    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.enabled { "on" } else { "off" }];
        flags.extend(self.nopass.then_some("nopass"));
        flags.push(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" });
        flags
    }

    /// In hexadecimal.
    pub fn password_hashes(&self) -> Vec<String> {
        self.passwords.iter().map(hex).collect()
    }

    /// The rules that make this user from a new one. A selector is one rule.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules: Vec<Vec<u8>> = self.flags().into_iter().map(Vec::from).collect();
        rules.extend(self.password_hashes().iter().map(|hash| format!("#{hash}").into()));
        rules.extend(self.root.rules());
        rules.extend(
            self.selectors.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()),
        );
        rules
    }

    /// Its line in ACL LIST and in an ACL file.
    pub fn line(&self) -> Vec<u8> {
        [b"user ", &self.name[..], b" ", &self.rules().join(&b' ')].concat()
    }
}
