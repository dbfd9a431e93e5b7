//! Reads the command line and the files it leads to, as redis-server does: later lines win, and flags
//! come after the file.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, mem};

use crate::check::unknown_setting;
use crate::foreign::Foreign;
use crate::syntax::Parsed;
use crate::{Config, ConfigFile, Rename, Setting, UserLine, text};

const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_INCLUDE_DEPTH: usize = 16;
/// Without this, files that each include several others could take exponential time.
const MAX_INCLUDED_FILES: usize = 1000;

/// Why the server cannot start with its configuration.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {reason}")]
pub struct LoadError {
    place: String,
    reason: String,
}

impl LoadError {
    pub(crate) fn in_file(path: &Path, reason: impl ToString) -> Self {
        Self { place: path.display().to_string(), reason: reason.to_string() }
    }
}

#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// For the log, once it is open.
    pub warnings: Vec<String>,
}

/// Reads `[FILE] [-] [--name value…]…`, the arguments after the program's name. `-` is standard input.
///
/// In the result `dir` is absolute, and `requirepass` holds the contents of `requirepass-file`.
pub fn load(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Loaded, LoadError> {
    let base_dir = std::env::current_dir().map_err(|error| LoadError::in_file(Path::new("."), error))?;
    let mut args: Vec<_> = args.into_iter().map(|arg| arg.into().into_vec()).collect();
    let mut loader = Loader::new(&base_dir);

    if args.first().is_some_and(|arg| !arg.starts_with(b"-")) {
        let path = base_dir.join(OsStr::from_bytes(&args.remove(0)));
        loader.read_text(&path, &read_file(&path)?)?;
        loader.config.file = Some(ConfigFile { path, base_dir });
    }
    let is_dash = |arg: &mut Vec<u8>| arg == b"-";
    if args.pop_if(is_dash).is_some() || args.extract_if(..args.len().min(1), is_dash).count() > 0 {
        let name = Path::new("standard input");
        loader.read_text(name, &read_all(name, Ok(io::stdin()))?)?;
    }
    for words in group_flags(args)? {
        loader.read_words(&words, &|| "command line".into())?;
    }
    loader.finish()
}

/// Turns flags into the words of the lines that they stand for.
fn group_flags(args: Vec<Vec<u8>>) -> Result<Vec<Vec<Vec<u8>>>, LoadError> {
    let refuse = |reason: &str| LoadError { place: "command line".into(), reason: reason.into() };
    let mut lines: Vec<Vec<Vec<u8>>> = Vec::new();
    for arg in args {
        // What follows a name is its value even if it starts with dashes, but `--save` may stand alone.
        let wants_value = matches!(lines.last().map(Vec::as_slice), Some([name]) if name != b"save");
        match arg.strip_prefix(b"--").filter(|_| !wants_value) {
            Some(flag) => lines.push(match flag.iter().position(|byte| b"= ".contains(byte)) {
                Some(at) if flag[at] == b'=' => vec![flag[..at].to_vec(), flag[at + 1..].to_vec()],
                Some(_) => text::split(flag).ok_or_else(|| refuse("a quote is not closed"))?,
                None => vec![flag.to_vec()],
            }),
            None => lines
                .last_mut()
                .ok_or_else(|| refuse("expected one configuration file and then --setting value"))?
                .push(arg),
        }
    }
    Ok(lines)
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, LoadError> {
    read_all(path, fs::File::open(path))
}

fn read_all(name: &Path, source: io::Result<impl Read>) -> Result<Vec<u8>, LoadError> {
    let mut bytes = Vec::new();
    source
        .and_then(|source| source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| LoadError::in_file(name, error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(LoadError::in_file(name, "a configuration file can't be larger than 16 MiB"));
    }
    text::decode(&bytes).map_err(|reason| LoadError::in_file(name, reason))
}

pub(crate) struct Loader {
    pub config: Config,
    ignored: Vec<&'static str>,
    warnings: Vec<String>,
    seen_save: bool,
    include_depth: usize,
    included_files: usize,
}

impl Loader {
    pub fn new(base_dir: &Path) -> Self {
        let config = Config { dir: base_dir.to_owned(), ..Config::default() };
        Self {
            config,
            ignored: Vec::new(),
            warnings: Vec::new(),
            seen_save: false,
            include_depth: 0,
            included_files: 0,
        }
    }

    pub fn read_text(&mut self, name: &Path, text: &[u8]) -> Result<(), LoadError> {
        for (index, line) in pcache_protocol::lines(text).enumerate() {
            let place = || format!("{}, line {}", name.display(), index + 1);
            let unclosed = || LoadError { place: place(), reason: "a quote is not closed".into() };
            let words = text::split(line).ok_or_else(unclosed)?;
            self.read_words(&words, &place)?;
            if !words.is_empty() && str::from_utf8(line).is_err() {
                self.warnings.push(format!("{}: {}", place(), text::NOT_UTF8));
            }
        }
        Ok(())
    }

    fn read_words(&mut self, words: &[Vec<u8>], place: &dyn Fn() -> String) -> Result<(), LoadError> {
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        let refuse = |mut reason: String| {
            if values.iter().skip(1).any(|word| word.starts_with(b"#")) {
                reason.push_str(" (a comment needs a line of its own)");
            }
            LoadError { place: place(), reason }
        };
        match (&name.to_ascii_lowercase()[..], values) {
            (b"include", [pattern]) => {
                for path in self.find_included(pattern).map_err(refuse)? {
                    let text = read_file(&path).map_err(|error| refuse(format!("can't include {error}")))?;
                    self.include_depth += 1;
                    self.read_text(&path, &text)?;
                    self.include_depth -= 1;
                }
            }
            (b"user", [name, rules @ ..]) => {
                self.config.user.retain(|earlier| earlier.name != *name);
                self.config.user.push(UserLine { name: name.clone(), rules: rules.to_vec() });
            }
            (b"rename-command", [from, to]) => {
                let rename = Rename { from: from.to_ascii_lowercase(), to: to.to_ascii_lowercase() };
                self.config.rename_command.push(rename);
            }
            (b"include", _) => return Err(refuse("'include' takes one path".into())),
            (b"user", _) => return Err(refuse("'user' takes a name and rules".into())),
            (b"rename-command", _) => return Err(refuse("'rename-command' takes two names".into())),
            (name, _) => self.set(name, values).map_err(refuse)?,
        }
        Ok(())
    }

    fn set(&mut self, name: &[u8], values: &[Vec<u8>]) -> Parsed {
        let value = values.join(&b' ');
        let Some(setting) = Setting::find(name) else {
            let (name, foreign) = Foreign::find(name).ok_or_else(|| unknown_setting(name))?;
            foreign.tolerate(&value).map_err(|reason| format!("'{name}' is not supported: {reason}"))?;
            if !self.ignored.contains(&name) {
                self.ignored.push(name);
            }
            return Ok(());
        };
        let name = setting.name();
        let is_save = name == "save";
        if values.is_empty() && !is_save {
            return Err(format!("'{name}' needs a value"));
        }
        if values.len() > 1 && !setting.many_words {
            return Err(format!("'{name}' takes one value, not {}", values.len()));
        }
        // The first `save` line replaces the default, later ones add to it, and an empty one clears it.
        let adds = is_save && mem::replace(&mut self.seen_save, true) && !value.is_empty();
        let value = if adds { [setting.value(&self.config), value].join(&b' ') } else { value };
        if adds && self.config.save.len() >= 1000 {
            return Err("there are more than 1000 save points".into());
        }
        (setting.parse)(&mut self.config, &value)
            .map_err(|reason| format!("bad value for '{name}': {reason}"))
    }

    /// The files that an `include` names, in order. Its last part may have wildcards.
    fn find_included(&mut self, pattern: &[u8]) -> Result<Vec<PathBuf>, String> {
        let path = self.config.dir.join(OsStr::from_bytes(pattern));
        let wildcard =
            path.file_name().filter(|name| name.as_bytes().iter().any(|byte| b"*?[".contains(byte)));
        let paths = match wildcard.zip(path.parent()) {
            Some((wildcard, dir)) => files_matching(dir, wildcard.as_bytes())
                .map_err(|error| format!("can't include from {}: {error}", dir.display()))?,
            None => vec![path],
        };
        self.included_files += paths.len();
        if self.include_depth >= MAX_INCLUDE_DEPTH || self.included_files > MAX_INCLUDED_FILES {
            return Err("too many includes; does a file include itself?".into());
        }
        Ok(paths)
    }

    fn finish(self) -> Result<Loaded, LoadError> {
        let Self { mut config, ignored, mut warnings, .. } = self;
        if let Some(path) = &config.requirepass_file {
            let path = config.dir.join(path);
            let refuse = |reason| LoadError { place: "requirepass-file".into(), reason };
            if !config.requirepass.is_empty() {
                return Err(refuse("'requirepass' is set too; keep one of them".into()));
            }
            config.requirepass = read_password(&path).map_err(|error| refuse(error.to_string()))?;
            if config.requirepass.is_empty() {
                return Err(refuse(format!("{} is empty, which would let anyone in", path.display())));
            }
        }
        warnings.extend(crate::check::ignored_warning(&ignored));
        Ok(Loaded { config, warnings })
    }
}

impl Config {
    /// What a replica signs in with now: `masterauth`, or else what `masterauth-file` holds. Empty for nothing.
    pub fn primary_password(&self) -> Result<Vec<u8>, LoadError> {
        match &self.masterauth_file {
            Some(path) if self.masterauth.is_empty() => read_password(&self.dir.join(path)),
            _ => Ok(self.masterauth.clone()),
        }
    }
}

fn read_password(path: &Path) -> Result<Vec<u8>, LoadError> {
    let text = read_file(path)?;
    let line = text.strip_suffix(b"\n").unwrap_or(&text);
    Ok(line.strip_suffix(b"\r").unwrap_or(line).to_vec())
}

fn files_matching(dir: &Path, wildcard: &[u8]) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut paths = Vec::new();
    for entry in entries {
        let name = entry?.file_name();
        let hidden = name.as_bytes().starts_with(b".") && !wildcard.starts_with(b".");
        if !hidden && pcache_protocol::glob::matches(wildcard, name.as_bytes()) {
            paths.push(dir.join(name));
        }
    }
    paths.sort();
    Ok(paths)
}
