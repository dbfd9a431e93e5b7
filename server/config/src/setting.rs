//! One row of the settings table, and the macro that makes the table and [`Config`] from the same rows.

use std::fmt;

use crate::Config;
use crate::syntax::{Parsed, Syntax};
use crate::table::SETTINGS;

/// Read only when the server starts.
pub(crate) const FIXED: u8 = 0;
/// CONFIG SET may change it.
pub(crate) const LIVE: u8 = 1;
/// CONFIG SET also needs `enable-protected-configs`.
pub(crate) const PROTECTED: u8 = 2;
/// Its value stays out of logs.
pub(crate) const SECRET: u8 = 4;

/// A setting that has an effect in this server.
#[cfg_attr(not(test), expect(dead_code, reason = "some columns are only for the generated page"))]
pub struct Setting {
    pub(crate) name: String,
    pub(crate) old_names: &'static [&'static str],
    pub(crate) section: &'static str,
    pub(crate) description: &'static str,
    pub(crate) default: &'static str,
    pub(crate) flags: u8,
    pub(crate) many_words: bool,
    pub(crate) accepts: fn() -> String,
    pub(crate) parse: fn(&mut Config, &[u8]) -> Parsed,
    pub(crate) show: fn(&Config) -> Vec<u8>,
}

impl Setting {
    /// Finds a setting by its name or an old one, in any letter case.
    pub fn find(name: impl AsRef<[u8]>) -> Option<&'static Setting> {
        let name = name.as_ref();
        SETTINGS.iter().find(|setting| setting.names().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
    }

    /// Today's name, in lower case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether CONFIG SET can change it without `enable-protected-configs`.
    pub fn is_live(&self) -> bool {
        self.has(LIVE) && !self.has(PROTECTED)
    }

    /// Whether its value must stay out of logs.
    pub fn is_secret(&self) -> bool {
        self.has(SECRET)
    }

    /// Its value in `config`, as CONFIG GET shows it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        (self.show)(config)
    }

    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name()).chain(self.old_names.iter().copied())
    }
}

impl fmt::Debug for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Config");
        for setting in SETTINGS.iter().filter(|setting| !setting.is_secret()) {
            fields.field(&setting.name, &String::from_utf8_lossy(&setting.value(self)));
        }
        fields.finish_non_exhaustive()
    }
}

pub(crate) fn takes_many_words<T, S: Syntax<T>>(_: &S) -> bool {
    S::MANY_WORDS
}

/// A row is `field: Type = "default", syntax, flags, "old name"…;` under a one-line description.
macro_rules! settings {
    ($($section:literal {$(
        #[doc = $description:literal]
        $field:ident: $type:ty = $default:literal, $syntax:expr, $flags:expr $(, $old_name:literal)*;
    )+})+) => {
        /// The value of every setting. A field has its setting's name.
        #[derive(Clone, PartialEq)]
        pub struct Config {
            $($(#[doc = $description] pub $field: $type,)+)+
            /// The `user` lines, one for each name.
            pub user: Vec<UserLine>,
            /// The `rename-command` lines, in order.
            pub rename_command: Vec<Rename>,
            /// Where CONFIG REWRITE writes.
            pub file: Option<ConfigFile>,
        }

        impl Default for Config {
            fn default() -> Self {
                let mut config = Config {
                    $($($field: Default::default(),)+)+
                    user: Vec::new(),
                    rename_command: Vec::new(),
                    file: None,
                };
                for setting in SETTINGS.iter() {
                    (setting.parse)(&mut config, setting.default.as_bytes()).expect("defaults are valid");
                }
                config
            }
        }

        pub(crate) static SETTINGS: std::sync::LazyLock<Vec<Setting>> = std::sync::LazyLock::new(|| vec![$($(
            Setting {
                name: stringify!($field).replace('_', "-"),
                old_names: &[$($old_name),*],
                section: $section,
                description: $description.trim_ascii(),
                default: $default,
                flags: $flags,
                many_words: takes_many_words::<$type, _>(&$syntax),
                accepts: || Syntax::<$type>::describe(&$syntax),
                parse: |config, text| $syntax.parse(text, &mut config.$field),
                show: |config| $syntax.show(&config.$field),
            },
        )+)+]);
    };
}
pub(crate) use settings;
