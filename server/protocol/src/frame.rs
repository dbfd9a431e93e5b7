//! Reads replies into owned values, for code that plays the client.

use crate::number::parse_i64;

const MAX_DEPTH: usize = 128;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null bulk string.
    Null,
    NullArray,
    Boolean(bool),
    /// The number as it was spelled.
    Double(Vec<u8>),
    BigNumber(Vec<u8>),
    /// With its three-letter format and colon.
    Verbatim(Vec<u8>),
    Array(Vec<Frame>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
    Map(Vec<(Frame, Frame)>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the reply is incomplete")]
    Incomplete,
    #[error("the reply is not RESP")]
    Malformed,
    #[error("the reply is nested more than {MAX_DEPTH} deep")]
    TooDeep,
}

impl Frame {
    /// The reply at the start of `input`, and its length in bytes.
    pub fn parse(input: &[u8]) -> Result<(Self, usize), FrameError> {
        let mut rest = input;
        let frame = read_frame(&mut rest, MAX_DEPTH)?;
        Ok((frame, input.len() - rest.len()))
    }
}

fn read_frame(input: &mut &[u8], depth_left: usize) -> Result<Frame, FrameError> {
    let depth_left = depth_left.checked_sub(1).ok_or(FrameError::TooDeep)?;
    let end = memchr::memchr(b'\n', input).ok_or(FrameError::Incomplete)?;
    let [kind, line @ .., b'\r'] = &input[..end] else {
        return Err(FrameError::Malformed);
    };
    *input = &input[end + 1..];
    let integer = || parse_i64(line).ok_or(FrameError::Malformed);
    let len = || usize::try_from(integer()?).map_err(|_| FrameError::Malformed);
    let mut next = || read_frame(input, depth_left);
    Ok(match (kind, line) {
        (b'+', _) => Frame::Status(line.to_vec()),
        (b'-', _) => Frame::Error(line.to_vec()),
        (b':', _) => Frame::Integer(integer()?),
        (b'_', b"") | (b'$', b"-1") => Frame::Null,
        (b'*', b"-1") => Frame::NullArray,
        (b'#', b"t" | b"f") => Frame::Boolean(line == b"t"),
        (b',', _) => Frame::Double(line.to_vec()),
        (b'(', _) => Frame::BigNumber(line.to_vec()),
        (b'*', _) => Frame::Array((0..len()?).map(|_| next()).collect::<Result<_, _>>()?),
        (b'~', _) => Frame::Set((0..len()?).map(|_| next()).collect::<Result<_, _>>()?),
        (b'>', _) => Frame::Push((0..len()?).map(|_| next()).collect::<Result<_, _>>()?),
        (b'%', _) => Frame::Map((0..len()?).map(|_| Ok((next()?, next()?))).collect::<Result<_, _>>()?),
        (b'$', _) => Frame::Bulk(read_payload(input, len()?)?),
        (b'=', _) => Frame::Verbatim(read_payload(input, len()?)?),
        _ => return Err(FrameError::Malformed),
    })
}

fn read_payload(input: &mut &[u8], len: usize) -> Result<Vec<u8>, FrameError> {
    let (line, rest) = input.split_at_checked(len + 2).ok_or(FrameError::Incomplete)?;
    *input = rest;
    line.strip_suffix(b"\r\n").map(<[u8]>::to_vec).ok_or(FrameError::Malformed)
}

/// Reads like the wire: `[+OK, :1, "text", nil]`.
impl std::fmt::Debug for Frame {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Status(text) => write!(out, "+{}", String::from_utf8_lossy(text)),
            Self::Error(text) => write!(out, "-{}", String::from_utf8_lossy(text)),
            Self::Integer(value) => write!(out, ":{value}"),
            Self::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Self::Null => out.write_str("nil"),
            Self::NullArray => out.write_str("*nil"),
            Self::Boolean(value) => write!(out, "#{value}"),
            Self::Double(text) => write!(out, ",{}", text.escape_ascii()),
            Self::BigNumber(text) => write!(out, "({}", text.escape_ascii()),
            Self::Verbatim(text) => write!(out, "={}", text.escape_ascii()),
            Self::Array(items) => write!(out, "{items:?}"),
            Self::Set(items) => write!(out, "~{items:?}"),
            Self::Push(items) => write!(out, ">{items:?}"),
            Self::Map(pairs) => {
                out.debug_map().entries(pairs.iter().map(|(key, value)| (key, value))).finish()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nested_reply_is_read_only_once_whole() {
        let wire = b"%1\r\n$1\r\nk\r\n*4\r\n:-1\r\n_\r\n,1.5\r\n+OK\r\n";
        for len in 0..wire.len() {
            assert_eq!(Frame::parse(&wire[..len]), Err(FrameError::Incomplete));
        }
        let (frame, len) = Frame::parse(wire).unwrap();
        assert_eq!((format!("{frame:?}").as_str(), len), (r#"{"k": [:-1, nil, ,1.5, +OK]}"#, wire.len()));
    }

    #[test]
    fn claimed_sizes_and_depth_cost_nothing() {
        assert_eq!(Frame::parse(b"*9000000000000\r\n"), Err(FrameError::Incomplete));
        assert_eq!(Frame::parse(&b"*1\r\n".repeat(1000)), Err(FrameError::TooDeep));
    }
}
