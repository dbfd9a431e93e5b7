//! Requests: arrays of bulk strings, or inline lines. Arguments are slices of the input, never copies,
//! and nothing is allocated on the word of a length field.

use crate::number::{format_int, parse_i64};
use crate::words::split_line;

/// The longest inline request or length line.
const MAX_LINE_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limits {
    /// Just enough for AUTH and HELLO.
    Unauthenticated,
    Authenticated {
        max_bulk_bytes: usize,
    },
}

impl Limits {
    const UNAUTHENTICATED_ARGS: usize = 10;
    const UNAUTHENTICATED_BULK_BYTES: usize = 16 * 1024;

    fn check_count(self, count: i64) -> Result<usize, ProtocolError> {
        let count = i32::try_from(count.max(0)).map_err(|_| ProtocolError::InvalidCount)? as usize;
        match self {
            Self::Unauthenticated if count > Self::UNAUTHENTICATED_ARGS => {
                Err(ProtocolError::UnauthenticatedCount)
            }
            _ => Ok(count),
        }
    }

    #[inline]
    fn check_bulk(self, len: i64) -> Result<usize, ProtocolError> {
        let len = usize::try_from(len).map_err(|_| ProtocolError::InvalidBulk)?;
        match self {
            Self::Authenticated { max_bulk_bytes } if len > max_bulk_bytes => Err(ProtocolError::InvalidBulk),
            Self::Unauthenticated if len > Self::UNAUTHENTICATED_BULK_BYTES => {
                Err(ProtocolError::UnauthenticatedBulk)
            }
            _ => Ok(len),
        }
    }
}

/// After one of these the stream has no known boundary, so the connection must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountTooLong,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: too big bulk count string")]
    BulkLengthTooLong,
    #[error("Protocol error: invalid bulk length")]
    InvalidBulk,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedBulk,
    #[error("Protocol error: invalid CRLF in request")]
    MissingCrlf,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// The first `len` bytes were a request, and its arguments were appended. It may have none.
    Array { len: usize },
    /// The first `len` bytes were a line of words. It may have none.
    Inline { len: usize, words: Vec<Vec<u8>> },
    /// Call again with the same bytes and more.
    Incomplete,
}

/// Remembers how far an incomplete request was read, so that a huge one costs linear time.
#[derive(Debug, Default)]
pub struct RequestParser {
    stopped: Stop,
}

#[derive(Debug, Default)]
enum Stop {
    #[default]
    BetweenRequests,
    /// Inside an inline request or an array's header. A line is short enough to read again from its start.
    InFirstLine,
    InArguments(Position),
}

#[derive(Clone, Copy, Debug)]
struct Position {
    offset: usize,
    args_left: usize,
}

impl RequestParser {
    /// Whether the last call found the start of a request and not its end, so that only more input can help.
    pub fn is_inside_request(&self) -> bool {
        !matches!(self.stopped, Stop::BetweenRequests)
    }

    /// Reads the request at the start of `input`. `args` is changed only for [`Parsed::Array`].
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: Limits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        if self.is_inside_request() {
            if let Stop::InArguments(position) = &mut self.stopped {
                read_args(input, position, limits, |_| {})?;
                if position.args_left > 0 {
                    return Ok(Parsed::Incomplete);
                }
            }
            self.stopped = Stop::BetweenRequests;
        }
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return Ok(parse_inline(input)?.unwrap_or_else(|| self.stop(Stop::InFirstLine))),
        }
        let Some((count, offset)) =
            read_length(input, ProtocolError::InvalidCount, ProtocolError::CountTooLong)?
        else {
            return Ok(self.stop(Stop::InFirstLine));
        };
        let mut position = Position { offset, args_left: limits.check_count(count)? };
        let args_before = args.len();
        let outcome = read_args(input, &mut position, limits, |arg| args.push(arg));
        if position.args_left == 0 {
            return Ok(Parsed::Array { len: position.offset });
        }
        args.truncate(args_before);
        outcome?;
        Ok(self.stop(Stop::InArguments(position)))
    }

    fn stop(&mut self, stop: Stop) -> Parsed {
        self.stopped = stop;
        Parsed::Incomplete
    }
}

/// Advances `position` over every whole argument.
#[inline]
fn read_args<'a>(
    input: &'a [u8],
    position: &mut Position,
    limits: Limits,
    mut found: impl FnMut(&'a [u8]),
) -> Result<(), ProtocolError> {
    while position.args_left > 0 {
        let rest = &input[position.offset..];
        match rest.first() {
            None => break,
            Some(b'$') => {}
            Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
        }
        let Some((len, start)) =
            read_length(rest, ProtocolError::InvalidBulk, ProtocolError::BulkLengthTooLong)?
        else {
            break;
        };
        let end = start + limits.check_bulk(len)?;
        match rest.get(end..end + 2) {
            None => break,
            Some(b"\r\n") => found(&rest[start..end]),
            Some(_) => return Err(ProtocolError::MissingCrlf),
        }
        position.offset += end + 2;
        position.args_left -= 1;
    }
    Ok(())
}

/// The number after the type byte, and where the next line starts.
#[inline]
fn read_length(
    line: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *line {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((digit(ones), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((digit(tens) * 10 + digit(ones), 5)));
        }
        _ => {}
    }
    let Some(end) = memchr::memchr(b'\r', &line[..line.len().min(MAX_LINE_BYTES)]) else {
        return if line.len() > MAX_LINE_BYTES { Err(too_long) } else { Ok(None) };
    };
    match line.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_i64(&line[1..end]).ok_or(invalid)?, end + 2))),
        Some(_) => Err(invalid),
    }
}

/// `None` until the line has ended.
fn parse_inline(input: &[u8]) -> Result<Option<Parsed>, ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
        return if input.len() > MAX_LINE_BYTES { Err(ProtocolError::InlineTooLong) } else { Ok(None) };
    };
    let words = split_line(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
    Ok(Some(Parsed::Inline { len: end + 1, words }))
}

/// Appends a line such as `*3` or `$64`.
#[inline]
pub fn push_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => {
            out.extend_from_slice(&[kind, b'0' + (len / 10) as u8, b'0' + (len % 10) as u8, b'\r', b'\n'])
        }
        _ => {
            out.push(kind);
            out.extend_from_slice(&format_int(len));
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub fn push_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // One reservation, or the CRLF after a huge value would double the buffer.
    out.reserve(bytes.len() + 16);
    push_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Appends a request, as it is sent to a server or kept in the AOF.
#[inline]
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    push_header(out, b'*', args.len());
    for arg in args {
        push_bulk(out, arg.as_ref());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPEN: Limits = Limits::Authenticated { max_bulk_bytes: 1000 };

    fn parse(input: &[u8], limits: Limits) -> Result<Parsed, ProtocolError> {
        RequestParser::default().parse(input, limits, &mut Vec::new())
    }

    #[test]
    fn a_request_may_arrive_a_byte_at_a_time() {
        let sent = [&b"SET"[..], b"", &[b'\r'; 12], &[b'v'; 300]];
        let mut wire = Vec::new();
        encode_request(&mut wire, &sent);
        let (mut parser, mut args) = (RequestParser::default(), Vec::new());
        for len in 0..wire.len() {
            assert_eq!(parser.parse(&wire[..len], OPEN, &mut args), Ok(Parsed::Incomplete));
        }
        assert_eq!(parser.parse(&wire, OPEN, &mut args), Ok(Parsed::Array { len: wire.len() }));
        assert_eq!(args, sent);
    }

    #[test]
    fn any_part_of_a_request_counts_as_being_inside_it() {
        for wire in [&b"GET key\r\n"[..], b"*1\r\n$4\r\nPING\r\n"] {
            let mut parser = RequestParser::default();
            for len in 0..=wire.len() {
                parser.parse(&wire[..len], OPEN, &mut Vec::new()).unwrap();
                assert_eq!(parser.is_inside_request(), (1..wire.len()).contains(&len), "after {len} bytes");
            }
        }
    }

    #[test]
    fn inline_and_empty_requests_are_read() {
        let words = vec![b"get".to_vec(), b"a b".to_vec()];
        assert_eq!(parse(b"get 'a b'\r\nmore", OPEN), Ok(Parsed::Inline { len: 11, words }));
        assert_eq!(parse(b"*-1\r\n", OPEN), Ok(Parsed::Array { len: 5 }));
    }

    #[test]
    fn limits_refuse_before_the_payload_arrives() {
        assert_eq!(parse(b"*1\r\n$1001\r\n", OPEN), Err(ProtocolError::InvalidBulk));
        assert_eq!(parse(b"*3000000000\r\n", OPEN), Err(ProtocolError::InvalidCount));
        assert_eq!(parse(b"*11\r\n", Limits::Unauthenticated), Err(ProtocolError::UnauthenticatedCount));
        assert_eq!(
            parse(b"*1\r\n$16385\r\n", Limits::Unauthenticated),
            Err(ProtocolError::UnauthenticatedBulk)
        );
        assert_eq!(parse(&[b'a'; MAX_LINE_BYTES + 1], OPEN), Err(ProtocolError::InlineTooLong));
    }

    #[test]
    fn a_wrong_length_is_caught_at_the_line_end() {
        assert_eq!(parse(b"*1\r\n$2\r\nabc\r\n", OPEN), Err(ProtocolError::MissingCrlf));
        assert_eq!(parse(b"*1\r\n:2\r\n", OPEN), Err(ProtocolError::ExpectedBulk(b':')));
    }

    #[test]
    fn damaged_input_reads_the_same_whole_or_in_pieces() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..5_000 {
            let mut wire = Vec::new();
            encode_request(&mut wire, &["HSET", "key", "field", "a longer value"]);
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..wire.len());
                wire[at] = random.choice(*b"*$\r\n-019\"x").unwrap();
            }
            let (mut parser, mut args) = (RequestParser::default(), Vec::new());
            let in_pieces = (0..=wire.len())
                .map(|len| parser.parse(&wire[..len], OPEN, &mut args))
                .find(|outcome| *outcome != Ok(Parsed::Incomplete));
            assert_eq!(in_pieces.unwrap_or(Ok(Parsed::Incomplete)), parse(&wire, OPEN));
        }
    }
}
