//! `cjson.decode`. It is as lenient as Redis's, which scripts rely on: strings need not be UTF-8, and
//! numbers are read as C reads them.

use std::borrow::Cow;

use pcache_protocol::number::parse_f64;

use super::JsonOptions;
use super::cjson::too_deep;
use crate::arguments::bad_argument;
use crate::lua::{Error, Result, Slot, Stack};

pub(super) fn decode(stack: &mut Stack) -> Result<i32> {
    if stack.arg_count() != 1 {
        return Err(bad_argument(1, "expected 1 argument"));
    }
    let text = stack.require_text(1)?;
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut parser = Parser { text, at: 0, token_start: 0, options: stack.state().choices.get().json };
    let first = parser.token();
    parser.value(stack, first, 0)?;
    match parser.token() {
        Token::End => Ok(1),
        other => Err(parser.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    /// For an invalid token, where the fault is.
    token_start: usize,
    options: JsonOptions,
}

impl<'a> Parser<'a> {
    fn unexpected(&self, expected: &str, token: &Token) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        Error::Message(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    fn value(&mut self, stack: &mut Stack, token: Token, depth: i64) -> Result<Slot> {
        match token {
            Token::String(text) => stack.push_string(text),
            Token::Number(number) => stack.push_number(number),
            Token::Boolean(value) => stack.push_boolean(value),
            Token::Null => stack.push_null(),
            Token::Mark(b'{') => self.container(stack, b'}', depth + 1),
            Token::Mark(b'[') => self.container(stack, b']', depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn container(&mut self, stack: &mut Stack, closing: u8, depth: i64) -> Result<Slot> {
        if too_deep(depth, self.options.decode_depth) {
            let at = self.at;
            return Err(Error::Message(format!(
                "Found too many nested data structures ({depth}) at character {at}"
            )));
        }
        let table = stack.push_table(0)?;
        for index in 1.. {
            let token = self.token();
            if index == 1 && matches!(token, Token::Mark(mark) if mark == closing) {
                break;
            }
            if closing == b']' {
                self.value(stack, token, depth)?;
                stack.set_element(table, index)?;
            } else {
                self.key(stack, token)?;
                let token = self.token();
                self.value(stack, token, depth)?;
                stack.set_entry(table)?;
            }
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == closing => break,
                other if closing == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            }
        }
        Ok(table)
    }

    fn key(&mut self, stack: &mut Stack, token: Token) -> Result {
        let Token::String(name) = token else { return Err(self.unexpected("object key string", &token)) };
        stack.push_string(name)?;
        match self.token() {
            Token::Mark(b':') => Ok(()),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    fn number(&self, text: &[u8]) -> (Token<'a>, usize) {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let is_strict = matches!(unsigned, [b'0'..=b'9', ..])
            && !matches!(unsigned, [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
        let is_allowed = text[0] != b'.' && (is_strict || self.options.decode_invalid_numbers != 0);
        match leading_number(text).filter(|_| is_allowed) {
            Some((number, len)) => (Token::Number(number), len),
            None if matches!(text[0], b'-' | b'+' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
            None => (Token::Invalid("invalid token"), 0),
        }
    }

    fn string(&mut self) -> std::result::Result<Cow<'a, [u8]>, &'static str> {
        let start = self.token_start;
        self.at += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = self.rest();
            let plain = &rest[..rest.iter().position(|byte| b"\"\\\0".contains(byte)).unwrap_or(rest.len())];
            self.at += plain.len();
            self.token_start = self.at;
            let (decoded, len) = match self.rest() {
                [b'"', ..] => {
                    (self.at, self.token_start) = (self.at + 1, start);
                    if unescaped.is_empty() {
                        return Ok(plain.into());
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(unescaped.into());
                }
                [b'\\', b'u', ..] => unicode_escape(self.rest()).ok_or("invalid unicode escape code")?,
                [b'\\', code @ (b'"' | b'\\' | b'/'), ..] => (char::from(*code), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', ..] => return Err("invalid escape code"),
                _ => return Err("unexpected end of string"),
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend(decoded.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
    }
}

/// The character that one `\uXXXX`, or a surrogate pair of them, stands for, and its length in the text.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |escape: &[u8]| {
        let digits = escape.strip_prefix(b"\\u").filter(|digits| digits.iter().all(u8::is_ascii_hexdigit))?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let decoded = char::decode_utf16(text.chunks_exact(6).take(2).map_while(unit)).next()?.ok()?;
    Some((decoded, 6 * decoded.len_utf16()))
}

/// What C's `strtod` reads from the start of `text`, and its length.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let run = |from: usize, accept: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| accept(byte)).count()
    };
    let after_sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let start = after_sign(0);
    let is_at_start = |word: &str| {
        text.get(start..start + word.len()).is_some_and(|part| part.eq_ignore_ascii_case(word.as_bytes()))
    };
    if is_at_start("0x") && text.get(start + 2).is_some_and(u8::is_ascii_hexdigit) {
        let end = run(start + 2, u8::is_ascii_hexdigit);
        return Some((parse_f64(&text[..end])?, end));
    }
    let mut end = run(start, u8::is_ascii_digit);
    if text.get(end) == Some(&b'.') {
        end = run(end + 1, u8::is_ascii_digit);
    }
    if let Some(b'e' | b'E') = text.get(end)
        && text.get(after_sign(end + 1)).is_some_and(u8::is_ascii_digit)
    {
        end = run(after_sign(end + 1), u8::is_ascii_digit);
    }
    if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(|word| is_at_start(word)) {
        end = start + word.len();
    }
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
