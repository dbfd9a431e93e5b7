//! The text of a configuration file: its encodings, its comments and its quoting.

/// The warning for a line in a code page.
pub const NOT_UTF8: &str =
    "this is not UTF-8, so its bytes are used as they are; clients may spell it otherwise";

/// Turns a file's bytes into UTF-8 without a byte-order mark. Bytes that are not UTF-16 stay as they
/// are, since a password may be any bytes.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xEF, 0xBB, 0xBF, text @ ..] => return Ok(text.to_vec()),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err("it is UTF-32; save it as UTF-8"),
        [0xFF, 0xFE, units @ ..] => (units, u16::from_le_bytes),
        [0xFE, 0xFF, units @ ..] => (units, u16::from_be_bytes),
        [1..=255, 0, ..] => (bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => (bytes, u16::from_be_bytes),
        _ => return Ok(bytes.to_vec()),
    };
    let (pairs, odd) = units.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into()),
        _ => Err("it starts as UTF-16 but is not valid UTF-16; save it as UTF-8"),
    }
}

/// Reads a PEM file. One that was joined from several may have a byte-order mark before each, and a parser would
/// skip what follows the mark.
pub fn read_pem(path: &std::path::Path) -> std::io::Result<Vec<u8>> {
    let text = decode(&std::fs::read(path)?).map_err(std::io::Error::other)?;
    Ok(String::from_utf8_lossy(&text).replace('\u{feff}', "").into())
}

/// The words of a line: none for a comment, and `None` if its quotes do not close.
pub(crate) fn split(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let line = line.trim_ascii();
    if line.starts_with(b"#") { Some(Vec::new()) } else { pcache_protocol::split_line(line).ok() }
}

/// Writes any bytes as one word of redis.conf that is read back as exactly those bytes.
pub fn quote(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let is_bare = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte);
    if !value.is_empty() && value.iter().all(is_bare) {
        String::from_utf8_lossy(value).into_owned()
    } else {
        pcache_protocol::quote(value)
    }
}
