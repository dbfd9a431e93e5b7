//! A server's reply, for a person, a script or a JSON reader.

use pcache_protocol::{Frame, quote};
use serde_json::{Value, json};

enum Shape<'a> {
    Text(&'a [u8]),
    Word(String),
    Nothing,
    List(Vec<&'a Frame>),
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn shape(frame: &Frame) -> Shape<'_> {
    match frame {
        Frame::Bulk(bytes) => Shape::Text(bytes),
        Frame::Verbatim(bytes) => Shape::Text(bytes.get("txt:".len()..).unwrap_or_default()),
        Frame::Status(word) | Frame::Double(word) | Frame::BigNumber(word) => Shape::Word(lossy(word)),
        Frame::Error(message) => Shape::Word(format!("(error) {}", lossy(message))),
        Frame::Integer(number) => Shape::Word(number.to_string()),
        Frame::Boolean(truth) => Shape::Word(truth.to_string()),
        Frame::Null | Frame::NullArray => Shape::Nothing,
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => Shape::List(items.iter().collect()),
        Frame::Map(pairs) => Shape::List(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
    }
}

/// Numbers the items of lists, and quotes text so that stored bytes cannot steer the terminal.
pub fn for_terminal(frame: &Frame) -> Vec<String> {
    match shape(frame) {
        Shape::Text(bytes) => match str::from_utf8(bytes) {
            // Such as INFO.
            Ok(page) if page.contains('\n') && page.lines().all(|line| !line.contains(char::is_control)) => {
                page.lines().map(str::to_owned).collect()
            }
            _ => vec![quote(bytes)],
        },
        Shape::Word(word) => vec![word.replace(char::is_control, " ")],
        Shape::Nothing => vec!["(nil)".to_owned()],
        Shape::List(items) if items.is_empty() => vec!["(empty)".to_owned()],
        Shape::List(items) => {
            let width = items.len().to_string().len() + 1;
            let numbered = (1..).zip(items).flat_map(|(number, item)| {
                let mut mark = format!("{number})");
                for_terminal(item)
                    .into_iter()
                    .map(move |line| format!("{:>width$} {line}", std::mem::take(&mut mark)))
            });
            numbered.collect()
        }
    }
}

/// Each value as it is stored, followed by a line break.
pub fn raw(frame: &Frame) -> Vec<u8> {
    match shape(frame) {
        Shape::Text(bytes) => [bytes, b"\n"].concat(),
        Shape::Word(word) => (word + "\n").into_bytes(),
        Shape::Nothing => b"\n".to_vec(),
        Shape::List(items) => items.into_iter().flat_map(raw).collect(),
    }
}

pub fn to_json(frame: &Frame) -> Value {
    match (frame, shape(frame)) {
        (Frame::Error(message), _) => json!({"error": lossy(message)}),
        (Frame::Integer(number), _) => json!(number),
        (Frame::Boolean(truth), _) => json!(truth),
        (_, Shape::Text(bytes)) => {
            str::from_utf8(bytes).map_or_else(|_| json!({"bytes": bytes}), Value::from)
        }
        (_, Shape::Word(word)) => json!(word),
        (_, Shape::Nothing) => Value::Null,
        (_, Shape::List(items)) => items.into_iter().map(to_json).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NESTED: &[u8] = b"*3\r\n:7\r\n*2\r\n$3\r\n\x1b\xff\n\r\n$-1\r\n*0\r\n";

    #[test]
    fn a_nested_reply_keeps_its_bytes_in_every_form() {
        let (frame, _) = Frame::parse(NESTED).unwrap();
        assert_eq!(for_terminal(&frame), ["1) 7", r#"2) 1) "\x1b\xff\n""#, "   2) (nil)", "3) (empty)"]);
        assert_eq!(raw(&frame), b"7\n\x1b\xff\n\n\n");
        assert_eq!(to_json(&frame), json!([7, [{"bytes": [27, 255, 10]}, null], []]));
    }

    #[test]
    fn only_harmless_text_of_several_lines_is_shown_unquoted() {
        let shown = |text: &str| for_terminal(&Frame::Bulk(text.into()));
        assert_eq!(shown("# Server\r\nhz:10\r\n"), ["# Server", "hz:10"]);
        assert_eq!(shown("a\n\x1b[2J"), [r#""a\n\x1b[2J""#]);
    }
}
