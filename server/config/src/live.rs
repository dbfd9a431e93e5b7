//! CONFIG GET and CONFIG SET. Neither changes anything: a SET yields a new [`Config`] to apply.

use crate::foreign::{Foreign, REFUSED};
use crate::setting::{LIVE, PROTECTED};
use crate::table::SETTINGS;
use crate::{Config, Setting};

/// A refused CONFIG SET. It displays as Redis's error reply, without the leading `ERR`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{name}'")]
    Unknown { name: String },
    /// The server also uses this when it cannot apply a value.
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed { name: String, reason: String },
}

/// An accepted CONFIG SET.
#[derive(Debug)]
pub struct Update {
    pub config: Config,
    /// The settings that it named, by today's names, whether or not their values changed.
    pub named: Vec<&'static str>,
    /// For the log, if it named settings that have no effect.
    pub warning: Option<String>,
}

impl Config {
    /// The names and values that match any of the glob patterns, each once.
    pub fn get(&self, patterns: &[&[u8]]) -> Vec<(&'static str, Vec<u8>)> {
        let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
        let wanted =
            |name: &&str| patterns.iter().any(|glob| pcache_protocol::glob::matches(glob, name.as_bytes()));
        let mut found = Vec::new();
        for setting in SETTINGS.iter() {
            // Whoever may read settings must not learn a password that was kept out of them.
            let is_withheld = setting.name() == "requirepass" && self.requirepass_file.is_some();
            let value = || if is_withheld { Vec::new() } else { setting.value(self) };
            found.extend(setting.names().filter(wanted).map(|name| (name, value())));
        }
        // Clients ask for these to learn what kind of server this is.
        for row in REFUSED.iter().filter(|row| wanted(&row.name)) {
            found.extend(row.harmless.first().map(|&value| (row.name, value.into())));
        }
        found
    }

    /// This configuration with all the names and values in `pairs` set, or the first reason why not.
    /// `is_local` is true for a client on loopback or the Unix socket.
    pub fn set(&self, pairs: &[[&[u8]; 2]], is_local: bool) -> Result<Update, SetError> {
        let mut config = self.clone();
        let (mut named, mut ignored) = (Vec::new(), Vec::new());
        for [name, value] in pairs {
            let shown = || String::from_utf8_lossy(name).into_owned();
            let failed = |reason: &str| SetError::Failed { name: shown(), reason: reason.into() };
            let Some(setting) = Setting::find(name) else {
                let (name, foreign) =
                    Foreign::find(name).ok_or_else(|| SetError::Unknown { name: shown() })?;
                foreign.tolerate(value).map_err(failed)?;
                ignored.push(name);
                continue;
            };
            if !setting.has(LIVE) {
                return Err(failed("can't set immutable config"));
            }
            if setting.has(PROTECTED) && !self.enable_protected_configs.allows(is_local) {
                return Err(failed("can't set protected config"));
            }
            if named.contains(&setting.name()) {
                return Err(failed("duplicate parameter"));
            }
            (setting.parse)(&mut config, value).map_err(|reason| failed(&reason))?;
            named.push(setting.name());
        }
        if config.requirepass != self.requirepass {
            // The file no longer holds the password, so CONFIG REWRITE must not point to it.
            config.requirepass_file = None;
        }
        Ok(Update { config, named, warning: crate::check::ignored_warning(&ignored) })
    }
}
