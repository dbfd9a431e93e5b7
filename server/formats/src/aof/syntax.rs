//! One record from a slice. Unlike the network parser, this one says exactly which byte is wrong,
//! because a tail of zeros is told from damage by what follows that byte.

pub(super) const POSITION_PREFIX: &str = "#REPL:";
const MAX_ANNOTATION_BYTES: usize = 1024;
/// Keeps sums of lengths far from overflow.
const MAX_DIGITS: usize = 15;

pub(super) enum Syntax {
    Command,
    Timestamp(i64),
    Position,
    OtherAnnotation,
}

pub(super) enum Stop {
    /// The input ended. `inside` is where the unfinished field begins.
    Incomplete {
        inside: usize,
    },
    Unexpected {
        at: usize,
        expected: &'static str,
    },
}

/// Reads the record at `input[start..]` and returns it with its end. A command's arguments are passed
/// to `argument` as they are met, even if the command then turns out to be incomplete.
#[inline]
pub(super) fn parse<'a>(
    input: &'a [u8],
    start: usize,
    mut argument: impl FnMut(&'a [u8]),
) -> Result<(Syntax, usize), Stop> {
    if input.get(start) == Some(&b'#') {
        return annotation(input, start);
    }
    let (count, mut at) = length(input, start, b'*', "the start of a command")?;
    if count == 0 {
        return Err(Stop::Unexpected { at: start + 1, expected: "at least one argument" });
    }
    for _ in 0..count {
        let (len, from) = length(input, at, b'$', "the start of an argument")?;
        let to = from.saturating_add(len);
        at = line_end(input, to, from)?;
        argument(&input[from..to]);
    }
    Ok((Syntax::Command, at))
}

#[inline(always)]
fn length(input: &[u8], start: usize, mark: u8, expected: &'static str) -> Result<(usize, usize), Stop> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match input[start..] {
        [first, ..] if first != mark => Err(Stop::Unexpected { at: start, expected }),
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok((digit(ones), start + 4)),
        [_, tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok((digit(tens) * 10 + digit(ones), start + 5))
        }
        [] | [_] => Err(Stop::Incomplete { inside: start }),
        [_, ref rest @ ..] => {
            let digits = rest.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
            if digits == 0 {
                return Err(Stop::Unexpected { at: start + 1, expected: "a length" });
            }
            let value = rest[..digits]
                .iter()
                .fold(0usize, |value, &byte| value.saturating_mul(10).saturating_add(digit(byte)));
            Ok((value, line_end(input, start + 1 + digits, start)?))
        }
    }
}

#[inline(always)]
fn line_end(input: &[u8], at: usize, inside: usize) -> Result<usize, Stop> {
    match input.get(at..).unwrap_or_default() {
        [b'\r', b'\n', ..] => Ok(at + 2),
        [] | [b'\r'] => Err(Stop::Incomplete { inside }),
        [b'\r', ..] => Err(Stop::Unexpected { at: at + 1, expected: "CRLF" }),
        _ => Err(Stop::Unexpected { at, expected: "CRLF" }),
    }
}

#[cold]
fn annotation(input: &[u8], start: usize) -> Result<(Syntax, usize), Stop> {
    let rest = &input[start..];
    let expected = "the end of an annotation";
    match rest.iter().take(MAX_ANNOTATION_BYTES).position(|&byte| byte == b'\n' || byte == 0) {
        Some(len) if rest[len] == 0 => Err(Stop::Unexpected { at: start + len, expected }),
        Some(len) if rest.starts_with(POSITION_PREFIX.as_bytes()) => Ok((Syntax::Position, start + len + 1)),
        Some(len) => {
            let seconds = rest[..len]
                .strip_prefix(b"#TS:")
                .and_then(|text| str::from_utf8(text.trim_ascii()).ok()?.parse().ok());
            Ok((seconds.map_or(Syntax::OtherAnnotation, Syntax::Timestamp), start + len + 1))
        }
        None if rest.len() < MAX_ANNOTATION_BYTES => Err(Stop::Incomplete { inside: start }),
        None => Err(Stop::Unexpected { at: start + MAX_ANNOTATION_BYTES - 1, expected }),
    }
}

/// Whether the end of `bytes` is a run of whole commands. If the unfinished last argument of a file
/// ends so, its length field is wrong: a crash would hardly stop exactly there.
pub(super) fn ends_with_commands(bytes: &[u8]) -> bool {
    // The limit keeps the cost linear.
    const STARTS_TRIED: usize = 16;
    let is_run = |mut at: usize| {
        while let Ok((_, end)) = parse(bytes, at, |_| {}) {
            at = end;
        }
        at == bytes.len()
    };
    let starts = bytes.windows(3).enumerate().filter(|(_, window)| window == b"\r\n*");
    starts.take(STARTS_TRIED).any(|(at, _)| is_run(at + 2))
}
