//! All the users of a server. There is always one called `default`.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::user::hash;
use crate::{Rulebook, User, is_one_word};

pub const DEFAULT_USER: &[u8] = b"default";

/// Displays as an error reply, without the leading `ERR`. It never repeats a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("Error in ACL SETUSER modifier '{rule}': {reason}")]
    Rule { rule: String, reason: &'static str },
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    UnclosedSelector(String),
    #[error("Usernames can't contain spaces or null characters")]
    BadName,
    #[error("The 'default' user cannot be removed")]
    DefaultIsPermanent,
    /// A mistake in an ACL file.
    #[error("line {line}: {reason}")]
    Line { line: usize, reason: String },
}

/// A connection's hold on its user. It sees every later change, and may do nothing once the user is removed.
#[derive(Clone)]
pub struct Account(Rc<RefCell<User>>);

impl Account {
    /// Let go of it before changing any user.
    #[inline]
    pub fn user(&self) -> Ref<'_, User> {
        self.0.borrow()
    }
}

impl PartialEq for Account {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

pub struct Users {
    rulebook: Rulebook,
    by_name: BTreeMap<Vec<u8>, Account>,
    default: Account,
}

impl Users {
    /// Starts with a default user that needs no password and may do anything. `commands` are the names in
    /// the command table.
    pub fn new(commands: Vec<&'static str>) -> Self {
        let rulebook = Rulebook { commands, all_channels: false };
        let default = Account(Rc::new(RefCell::new(User::new(DEFAULT_USER, &rulebook))));
        let mut users =
            Self { rulebook, by_name: [(DEFAULT_USER.to_vec(), default.clone())].into(), default };
        users.set(DEFAULT_USER, &["on", "nopass", "~*", "&*", "+@all"]).expect("these rules are valid");
        users
    }

    /// Whether users and selectors made from now on start with every channel.
    pub fn set_pubsub_default(&mut self, all_channels: bool) {
        self.rulebook.all_channels = all_channels;
    }

    /// Makes this the default user's only password. An empty one means that none is needed.
    pub fn set_default_password(&mut self, password: &[u8]) {
        let rule = if password.is_empty() { b"nopass".to_vec() } else { [b">", password].concat() };
        self.set(DEFAULT_USER, &[b"resetpass".to_vec(), rule]).expect("any password is valid");
    }

    pub fn default_account(&self) -> &Account {
        &self.default
    }

    pub fn get(&self, name: &[u8]) -> Option<&Account> {
        self.by_name.get(name)
    }

    /// Whether the account's user has not been removed.
    pub fn contains(&self, account: &Account) -> bool {
        self.get(account.user().name()) == Some(account)
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Ref<'_, User>> {
        self.by_name.values().map(Account::user)
    }

    /// The password is hashed even if there is no such user, so that the two cases take as long.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<Account> {
        let given = std::hint::black_box(hash(password));
        self.get(name).filter(|account| account.user().accepts(&given)).cloned()
    }

    /// ACL SETUSER: applies the rules to the user, or to a new one.
    pub fn set(&mut self, name: &[u8], rules: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        let start =
            self.get(name).map_or_else(|| User::new(name, &self.rulebook), |known| known.user().clone());
        self.put(self.changed(start, rules)?);
        Ok(())
    }

    /// Applies the rules to a new user, which takes the place of any that has its name.
    pub fn define(&mut self, name: &[u8], rules: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        self.put(self.changed(User::new(name, &self.rulebook), rules)?);
        Ok(())
    }

    /// Returns how many of them there were.
    pub fn remove(&mut self, names: &[&[u8]]) -> Result<usize, Error> {
        if names.contains(&DEFAULT_USER) {
            return Err(Error::DefaultIsPermanent);
        }
        let removed: Vec<_> = names.iter().filter_map(|name| self.by_name.remove_entry(*name)).collect();
        for (name, account) in &removed {
            account.0.replace(User::new(name, &self.rulebook));
        }
        Ok(removed.len())
    }

    /// Makes the users those of an ACL file. If it leaves out the default user, that one stays as it is.
    pub fn load(&mut self, text: &[u8]) -> Result<(), Error> {
        let mut loaded = BTreeMap::new();
        for (line, text) in (1..).zip(pcache_protocol::lines(text)) {
            let refuse = |reason: String| Error::Line { line, reason };
            let words: Vec<_> = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let user = match &words[..] {
                [] | [[b'#', ..], ..] => continue,
                [first, name, rules @ ..] if first.eq_ignore_ascii_case(b"user") => self
                    .changed(User::new(name, &self.rulebook), rules)
                    .map_err(|error| refuse(error.to_string()))?,
                _ => return Err(refuse("should start with user keyword followed by the username".into())),
            };
            if let Some(earlier) = loaded.insert(user.name().to_vec(), user) {
                return Err(refuse(format!("Duplicate user '{}' found", earlier.name().escape_ascii())));
            }
        }
        let is_gone = |name: &&Vec<u8>| *name != DEFAULT_USER && !loaded.contains_key(*name);
        let gone: Vec<_> = self.by_name.keys().filter(is_gone).cloned().collect();
        self.remove(&gone.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
        loaded.into_values().for_each(|user| self.put(user));
        Ok(())
    }

    /// The text of an ACL file that holds all the users.
    pub fn to_file(&self) -> Vec<u8> {
        self.iter().flat_map(|user| [user.line(), b"\n".to_vec()].concat()).collect()
    }

    fn put(&mut self, user: User) {
        match self.by_name.get(user.name()) {
            Some(account) => _ = account.0.replace(user),
            None => _ = self.by_name.insert(user.name().to_vec(), Account(Rc::new(RefCell::new(user)))),
        }
    }

    fn changed(&self, mut user: User, rules: &[impl AsRef<[u8]>]) -> Result<User, Error> {
        if user.name().is_empty() || !is_one_word(user.name()) {
            return Err(Error::BadName);
        }
        let mut words = rules.iter().map(AsRef::as_ref);
        while let Some(first) = words.next() {
            // A selector may come as several words.
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unclosed = || Error::UnclosedSelector(String::from_utf8_lossy(first).into_owned());
                rule.push(b' ');
                rule.extend(words.next().ok_or_else(unclosed)?);
            }
            user.apply(&rule, &self.rulebook).map_err(|reason| {
                let shown = if rule.starts_with(b"<") { b"<...".as_slice() } else { &rule };
                Error::Rule { rule: String::from_utf8_lossy(shown).into_owned(), reason }
            })?;
        }
        Ok(user)
    }
}
