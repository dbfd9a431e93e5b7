//! Lines of quoted words, as in inline commands, redis.conf, ACL files and AOF manifests.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// The lines of a file, without their endings or the white space before those. LF, CRLF and CR each end a line,
/// also when they are mixed: a comment would otherwise swallow the lines after it.
pub fn lines(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let (line, rest) = text.split_at(memchr::memchr2(b'\r', b'\n', text).unwrap_or(text.len()));
        text = rest.strip_prefix(b"\r\n").or(rest.get(1..)).unwrap_or_default();
        // Joining files leaves byte-order marks in the middle.
        Some(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii_end())
    })
}

/// Splits at white space. Double quotes allow `\n`, `\xHH` and the like; single quotes only `\'`.
pub fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        let mut word = Vec::new();
        rest = read_word(&rest[start..], &mut word)?;
        words.push(word);
    }
    Ok(words)
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

fn read_word<'a>(text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let plain = text.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(text.len());
    word.extend_from_slice(&text[..plain]);
    let [mark @ (b'"' | b'\''), quoted @ ..] = &text[plain..] else {
        return Ok(&text[plain..]);
    };
    let mut rest = quoted;
    loop {
        let (byte, after) = match rest {
            [] => return Err(UnbalancedQuotes),
            [end, after @ ..] if end == mark => {
                return after
                    .first()
                    .is_none_or(|&byte| is_space(byte))
                    .then_some(after)
                    .ok_or(UnbalancedQuotes);
            }
            [b'\\', b'\'', after @ ..] => (b'\'', after),
            [b'\\', code, after @ ..] if *mark == b'"' => unescape(*code, after),
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn unescape(code: u8, after: &[u8]) -> (u8, &[u8]) {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    if let (b'x', [high, low, rest @ ..]) = (code, after)
        && let (Some(high), Some(low)) = (hex(high), hex(low))
    {
        return ((high * 16 + low) as u8, rest);
    }
    let byte = match code {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    };
    (byte, after)
}

/// Writes any bytes as one double-quoted word of printable ASCII, which [`split_line`] reads back.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::with_capacity(word.len() + 2);
    text.push('"');
    for &byte in word {
        match byte {
            0x07 => text.push_str("\\a"),
            0x08 => text.push_str("\\b"),
            b'\'' => text.push('\''),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text.push('"');
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ending_ends_a_line() {
        let found = Vec::from_iter(lines("a \rb\r\n\n\u{feff}c\nd".as_bytes()));
        assert_eq!(found, ["a", "b", "", "c", "d"].map(str::as_bytes));
        assert_eq!([&b""[..], b"a\r\n"].map(|text| lines(text).count()), [0, 1]);
    }

    #[test]
    fn quotes_and_escapes_are_undone() {
        let words = split_line(br#" set  k"e y" 'it\'s \n' "\x41\n\q" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"ke y", b"it's \\n", b"A\nq", b""]);
    }

    #[test]
    fn a_quote_must_close_and_end_its_word() {
        for line in [r#"a "b"#, r#""a"b"#, "'a", r#""a\"#] {
            assert_eq!(split_line(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn every_byte_survives_quoting() {
        let word: Vec<u8> = (0..=255).collect();
        assert_eq!(split_line(quote(&word).as_bytes()).unwrap(), [word]);
    }
}
