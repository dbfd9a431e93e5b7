//! How each kind of value is read and shown.
//!
//! Reading what was shown gives the same value. A refusal uses Redis's words, because CONFIG SET sends
//! it to clients, and never repeats the value, which may be a secret.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::values::Choice;

pub(crate) type Parsed = Result<(), String>;

pub(crate) trait Syntax<T>: Send + Sync + 'static {
    /// Whether the value is several words, which may also come as one text with spaces.
    const MANY_WORDS: bool = false;

    /// Changes `value`. Some kinds build on what it was.
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed;
    fn show(&self, value: &T) -> Vec<u8>;
    /// What is accepted, in Markdown.
    fn describe(&self) -> String;
}

pub(crate) fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub(crate) fn integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse::<i128>().ok()?.try_into().ok()
}

/// A number of bytes: `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb` of 1024.
pub(crate) fn size<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let factor: u64 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" | b"ki" | b"kib" => 1 << 10,
        b"mb" | b"mi" | b"mib" => 1 << 20,
        b"gb" | b"gi" | b"gib" => 1 << 30,
        _ => return None,
    };
    integer::<u64>(digits)?.checked_mul(factor)?.try_into().ok()
}

pub(crate) fn choice<T: Choice>(text: &[u8]) -> Result<T, String> {
    T::ALL.iter().copied().find(|choice| text.eq_ignore_ascii_case(choice.word().as_bytes())).ok_or_else(
        || {
            let words: Vec<_> = T::ALL.iter().map(|choice| choice.word()).collect();
            format!("argument(s) must be one of the following: {}", words.join(", "))
        },
    )
}

pub(crate) fn describe_choices<T: Choice>() -> String {
    T::ALL.iter().map(|choice| format!("`{}`", choice.word())).collect::<Vec<_>>().join(", ")
}

pub(crate) trait Number: Copy + Display + TryFrom<i128> {}
impl<T: Copy + Display + TryFrom<i128>> Number for T {}

fn within<T: Number>(number: i128, min: i64, max: i64) -> Result<T, String> {
    match T::try_from(number) {
        Ok(value) if (min.into()..=max.into()).contains(&number) => Ok(value),
        _ => Err(format!("argument must be between {min} and {max} inclusive")),
    }
}

fn describe_range(min: i64, max: i64) -> String {
    if max >= i32::MAX.into() { format!("{min} or more") } else { format!("{min} to {max}") }
}

const NOT_AN_INTEGER: &str = "argument couldn't be parsed into an integer";

pub(crate) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &[u8], value: &mut bool) -> Parsed {
        *value = match &text.to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        "`yes`, `no`".into()
    }
}

/// An integer between two bounds, both allowed.
pub(crate) struct Int(pub i64, pub i64);

impl<T: Number> Syntax<T> for Int {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        *value = within(integer(text).ok_or(NOT_AN_INTEGER)?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        describe_range(self.0, self.1)
    }
}

/// A count that is moved to the nearer bound when it is outside them.
pub(crate) struct Clamped(pub u32, pub u32);

impl Syntax<u32> for Clamped {
    fn parse(&self, text: &[u8], value: &mut u32) -> Parsed {
        Int(0, i32::MAX.into()).parse(text, value)?;
        *value = (*value).clamp(self.0, self.1);
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        describe_range(self.0.into(), self.1.into())
    }
}

/// A number of bytes, with or without a unit, of at least this many.
pub(crate) struct Size(pub i64);

impl<T: Number> Syntax<T> for Size {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        *value = within(size(text).ok_or("argument must be a memory value")?, self.0, i64::MAX)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        if self.0 == 0 { "size".into() } else { format!("size, at least {}", self.0) }
    }
}

pub(crate) struct FileMode;

impl Syntax<u32> for FileMode {
    fn parse(&self, text: &[u8], value: &mut u32) -> Parsed {
        let mode = u32::from_str_radix(&String::from_utf8_lossy(text), 8).ok().filter(|mode| *mode <= 0o777);
        *value = mode.ok_or("argument must be an octal number between 0 and 777 inclusive")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn describe(&self) -> String {
        "octal, 0 to 777".into()
    }
}

pub(crate) struct OneOf;

impl<T: Choice> Syntax<T> for OneOf {
    fn parse(&self, text: &[u8], value: &mut T) -> Parsed {
        *value = choice(text)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.word().into()
    }

    fn describe(&self) -> String {
        describe_choices::<T>()
    }
}

pub(crate) struct Text;

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, text: &[u8], value: &mut Vec<u8>) -> Parsed {
        *value = text.to_vec();
        Ok(())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

fn path(text: &[u8]) -> Result<PathBuf, String> {
    if text.contains(&0) {
        return Err("a path can't contain a zero byte".into());
    }
    Ok(OsStr::from_bytes(text).into())
}

/// A path, or nothing when empty.
pub(crate) struct OptionalPath;

impl Syntax<Option<PathBuf>> for OptionalPath {
    fn parse(&self, text: &[u8], value: &mut Option<PathBuf>) -> Parsed {
        *value = if text.is_empty() { None } else { Some(path(text)?) };
        Ok(())
    }

    fn show(&self, value: &Option<PathBuf>) -> Vec<u8> {
        value.as_ref().map(|path| path.as_os_str().as_bytes().to_vec()).unwrap_or_default()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

/// A directory to change to: a relative one starts from the one before.
pub(crate) struct Directory;

impl Syntax<PathBuf> for Directory {
    fn parse(&self, text: &[u8], value: &mut PathBuf) -> Parsed {
        if text.is_empty() {
            return Err("dir can't be empty".into());
        }
        *value = value.join(path(text)?).components().collect();
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

/// The name of something directly inside `dir`. Holds the setting's name, for the refusal.
pub(crate) struct FileName(pub &'static str);

impl Syntax<String> for FileName {
    fn parse(&self, text: &[u8], value: &mut String) -> Parsed {
        let setting = self.0;
        let name = str::from_utf8(text).map_err(|_| format!("{setting} must be UTF-8"))?;
        if name.is_empty() {
            return Err(format!("{setting} can't be empty"));
        }
        if name.contains(['/', '\\', '\0']) || name == "." || name == ".." {
            return Err(format!("{setting} can't be a path, just a filename"));
        }
        name.clone_into(value);
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        "file name".into()
    }
}
