//! The syntax of the settings that have one of their own. The rules of [`crate::syntax`] hold here too.

use crate::syntax::{Parsed, Syntax, choice, describe_choices, integer, size, words};
use crate::values::*;

fn joined(words: impl Iterator<Item = String>, separator: &str) -> Vec<u8> {
    words.collect::<Vec<_>>().join(separator).into()
}

pub(crate) struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut Vec<SavePoint>) -> Parsed {
        let point = |pair: &[&[u8]]| {
            let [seconds, changes] = pair else { return None };
            let seconds = integer::<u32>(seconds).filter(|seconds| *seconds > 0)?;
            Some(SavePoint { seconds: seconds.into(), changes: integer(changes)? })
        };
        let words: Vec<_> = words(text).collect();
        *value = words.chunks(2).map(point).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        joined(value.iter().map(|point| format!("{} {}", point.seconds, point.changes)), " ")
    }

    fn describe(&self) -> String {
        "pairs of seconds and changes".into()
    }
}

pub(crate) struct Addresses;

impl Syntax<Vec<BindAddress>> for Addresses {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut Vec<BindAddress>) -> Parsed {
        let address = |word: &[u8]| {
            let word = str::from_utf8(word).ok()?;
            let host = word.strip_prefix('-').unwrap_or(word);
            let plausible = |c: char| c.is_ascii_alphanumeric() || ".:*-_%".contains(c);
            (!host.is_empty() && host.chars().all(plausible))
                .then(|| BindAddress { host: host.to_owned(), optional: word.starts_with('-') })
        };
        if words(text).count() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let addresses = words(text).map(address).collect::<Option<_>>();
        *value = addresses.ok_or("argument must be addresses separated by spaces")?;
        Ok(())
    }

    fn show(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        joined(value.iter().map(|at| format!("{}{}", if at.optional { "-" } else { "" }, at.host)), " ")
    }

    fn describe(&self) -> String {
        "up to 16 addresses".into()
    }
}

/// Printable characters without spaces, and at most this many.
pub(crate) struct Word(pub usize);

impl Syntax<String> for Word {
    fn parse(&self, text: &[u8], value: &mut String) -> Parsed {
        if text.len() > self.0 || !text.iter().all(u8::is_ascii_graphic) {
            return Err(format!("argument must be {}", self.describe()));
        }
        *value = String::from_utf8_lossy(text).into_owned();
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        format!("up to {} printable characters, without spaces", self.0)
    }
}

pub(crate) struct HostAndPort;

impl Syntax<Option<Address>> for HostAndPort {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut Option<Address>) -> Parsed {
        *value = match words(text).collect::<Vec<_>>()[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                let mut address =
                    Address { host: String::new(), port: integer(port).ok_or("Invalid master port")? };
                Word(255).parse(host, &mut address.host)?;
                Some(address)
            }
            _ => return Err("argument must be a host and a port, or 'no one'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Option<Address>) -> Vec<u8> {
        value.as_ref().map_or(Vec::new(), |Address { host, port }| format!("{host} {port}").into())
    }

    fn describe(&self) -> String {
        "host and port".into()
    }
}

/// Changes the classes of client that it names and leaves the others.
pub(crate) struct BufferLimits;

impl Syntax<OutputBufferLimits> for BufferLimits {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut OutputBufferLimits) -> Parsed {
        for group in words(text).collect::<Vec<_>>().chunks(4) {
            let [class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(seconds)) =
                (size(hard), size(soft), integer::<u32>(seconds))
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".into()
                );
            };
            *limit = OutputBufferLimit { hard_bytes, soft_bytes, soft_seconds: seconds.into() };
        }
        Ok(())
    }

    fn show(&self, value: &OutputBufferLimits) -> Vec<u8> {
        let classes = [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)];
        let show = |(class, limit): (&str, OutputBufferLimit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
        };
        joined(classes.into_iter().map(show), " ")
    }

    fn describe(&self) -> String {
        "class, hard size, soft size, seconds".into()
    }
}

pub(crate) struct SizeOrPercent;

impl Syntax<ClientMemory> for SizeOrPercent {
    fn parse(&self, text: &[u8], value: &mut ClientMemory) -> Parsed {
        const MALFORMED: &str = "argument must be a memory or percent value";
        *value = match text.strip_suffix(b"%") {
            Some(digits) => match integer::<u64>(digits).ok_or(MALFORMED)? {
                0 => ClientMemory::Unlimited,
                percent @ 1..=100 => ClientMemory::Percent(percent as u8),
                _ => return Err("percentage argument must be less or equal to 100".into()),
            },
            None => match size(text).ok_or(MALFORMED)? {
                0 => ClientMemory::Unlimited,
                bytes => ClientMemory::Bytes(bytes),
            },
        };
        Ok(())
    }

    fn show(&self, value: &ClientMemory) -> Vec<u8> {
        match value {
            ClientMemory::Unlimited => "0".into(),
            ClientMemory::Bytes(bytes) => bytes.to_string().into(),
            ClientMemory::Percent(percent) => format!("{percent}%").into(),
        }
    }

    fn describe(&self) -> String {
        "size, or a percentage of `maxmemory`".into()
    }
}

pub(crate) struct ShutdownOptions;

impl Syntax<ShutdownFlags> for ShutdownOptions {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut ShutdownFlags) -> Parsed {
        const UNKNOWN: &str = "argument(s) must be one of the following: default, save, nosave, now, force";
        words(text).next().ok_or(UNKNOWN)?;
        *value = ShutdownFlags::default();
        for word in words(text) {
            match &word.to_ascii_lowercase()[..] {
                b"default" => {}
                b"save" => value.save = true,
                b"nosave" => value.nosave = true,
                b"now" => value.now = true,
                b"force" => value.force = true,
                _ => return Err(UNKNOWN.into()),
            }
        }
        if value.save && value.nosave {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(())
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        if *value == ShutdownFlags::default() {
            return "default".into();
        }
        let flags =
            [(value.save, "save"), (value.nosave, "nosave"), (value.now, "now"), (value.force, "force")];
        joined(flags.into_iter().filter(|(set, _)| *set).map(|(_, word)| word.to_owned()), " ")
    }

    fn describe(&self) -> String {
        "`default`, or any of `save`, `nosave`, `now`, `force`".into()
    }
}

pub(crate) struct EventLetters;

/// In the order they are shown. `A` comes first, so that it stands in for the classes it covers.
const EVENT_LETTERS: [(u8, KeyspaceEvents); 15] = {
    use KeyspaceEvents as E;
    [
        (b'A', E::all().difference(E::KEYSPACE.union(E::KEYEVENT).union(E::KEY_MISS).union(E::NEW))),
        (b'g', E::GENERIC),
        (b'$', E::STRING),
        (b'l', E::LIST),
        (b's', E::SET),
        (b'h', E::HASH),
        (b'z', E::ZSET),
        (b'x', E::EXPIRED),
        (b'e', E::EVICTED),
        (b't', E::STREAM),
        (b'd', E::MODULE),
        (b'n', E::NEW),
        (b'K', E::KEYSPACE),
        (b'E', E::KEYEVENT),
        (b'm', E::KEY_MISS),
    ]
};

impl Syntax<KeyspaceEvents> for EventLetters {
    fn parse(&self, text: &[u8], value: &mut KeyspaceEvents) -> Parsed {
        let events = |byte: &u8| EVENT_LETTERS.iter().find(|(letter, _)| letter == byte).map(|entry| entry.1);
        let all = text.iter().map(events).collect::<Option<_>>();
        *value = all.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    fn show(&self, value: &KeyspaceEvents) -> Vec<u8> {
        let mut left = *value;
        let mut letters = Vec::new();
        for (letter, events) in EVENT_LETTERS {
            if left.contains(events) {
                left -= events;
                letters.push(letter);
            }
        }
        letters
    }

    fn describe(&self) -> String {
        "letters of `Ag$lshzxeKEtmdn`".into()
    }
}

/// Any number of choices, shown with this separator between them.
pub(crate) struct AnyOf(pub &'static str);

impl<T: Choice> Syntax<Vec<T>> for AnyOf {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], value: &mut Vec<T>) -> Parsed {
        let names = words(text).flat_map(|word| word.split(|byte| *byte == b':'));
        *value = names.map(choice).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<T>) -> Vec<u8> {
        joined(value.iter().map(|choice| choice.word().to_owned()), self.0)
    }

    fn describe(&self) -> String {
        format!("any of {}", describe_choices::<T>())
    }
}
