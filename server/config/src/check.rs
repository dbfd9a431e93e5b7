//! Judges one name and value away from any server, and words the messages about names.

use crate::foreign::Foreign;
use crate::table::SETTINGS;
use crate::{Config, Setting};

/// Lines of redis.conf that are not settings: CONFIG neither shows nor changes them.
const DIRECTIVES: [&str; 3] = ["include", "user", "rename-command"];

/// Why a name and value cannot be used. The message names the setting and never holds the value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidSetting(String);

/// Checks that the server would accept `name value` and act on it. Returns the setting, and the value as
/// CONFIG GET would show it on a server with no other settings.
pub fn check(name: &str, value: &str) -> Result<(&'static Setting, String), InvalidSetting> {
    let Some(setting) = Setting::find(name) else {
        return Err(InvalidSetting(match Foreign::find(name.as_bytes()) {
            Some((name, foreign)) => format!("'{name}' has no effect in this server ({})", foreign.reason()),
            None if DIRECTIVES.contains(&name.to_ascii_lowercase().as_str()) => {
                format!("'{name}' is not a setting, and can only be written in a configuration file")
            }
            None => unknown_setting(name.as_bytes()),
        }));
    };
    let mut config = Config::default();
    (setting.parse)(&mut config, value.as_bytes())
        .map_err(|reason| InvalidSetting(format!("bad value for '{}': {reason}", setting.name)))?;
    Ok((setting, String::from_utf8_lossy(&setting.value(&config)).into_owned()))
}

pub(crate) fn ignored_warning(names: &[&str]) -> Option<String> {
    (!names.is_empty())
        .then(|| format!("Ignoring Redis settings that have no effect here: {}", names.join(", ")))
}

pub(crate) fn unknown_setting(name: &[u8]) -> String {
    // In `name=value` or `name:value` the rest may be a password.
    let end = name.iter().position(|byte| b"=:".contains(byte) || !byte.is_ascii_graphic());
    let shown = name[..end.map_or(name.len(), |at| at + 1).min(64)].to_ascii_lowercase();
    let own = SETTINGS.iter().flat_map(Setting::names).chain(DIRECTIVES);
    let nearest = own
        .chain(Foreign::all().map(|(name, _)| name))
        .min_by_key(|known| edit_distance(&shown, known.as_bytes()))
        .expect("there are settings");
    format!("unknown setting '{}'; the nearest is '{nearest}'", shown.escape_ascii())
}

fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, x) in a.iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.iter().enumerate() {
            let best = (diagonal + usize::from(x != y)).min(row[j] + 1).min(row[j + 1] + 1);
            diagonal = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[b.len()]
}
