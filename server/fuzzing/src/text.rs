//! The parsers of text: RESP, the AOF, its manifest and redis.conf.

use std::io::Write;

use pcache_formats::aof;
use pcache_formats::manifest::Manifest;
use pcache_protocol::{Frame, Limits, Parsed, ProtocolError, RequestParser};

/// The same requests must be found whether the bytes come at once or a few at a time.
pub(crate) fn resp(input: &[u8]) -> bool {
    let is_reply = Frame::parse(input).is_ok();
    let _ = requests(input, input.len(), Limits::Unauthenticated);
    let limits = Limits::Authenticated { max_bulk_bytes: 512 << 20 };
    let at_once = requests(input, input.len(), limits);
    assert_eq!(at_once, requests(input, 3, limits));
    is_reply || at_once.is_ok_and(|found| !found.is_empty())
}

fn requests(input: &[u8], step: usize, limits: Limits) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
    let (mut parser, mut found) = (RequestParser::default(), Vec::new());
    let (mut start, mut arrived) = (0, 0);
    loop {
        let mut args = Vec::new();
        let (len, words) = match parser.parse(&input[start..arrived], limits, &mut args)? {
            Parsed::Array { len } => (len, args.iter().map(|arg| arg.to_vec()).collect()),
            Parsed::Inline { len, words } => (len, words),
            Parsed::Incomplete if arrived == input.len() => return Ok(found),
            Parsed::Incomplete => {
                arrived = input.len().min(arrived + step);
                continue;
            }
        };
        start += len;
        found.push(words);
    }
}

/// The prefix that a check calls intact must be sound by itself, or a repair would not repair.
pub(crate) fn aof(input: &[u8]) -> bool {
    let summary = aof::check(input).expect("reading a slice cannot fail");
    let repaired = aof::check(&input[..summary.intact_bytes as usize]).expect("reading a slice cannot fail");
    assert!(repaired.problem.is_none());
    assert_eq!(repaired.commands, summary.commands);
    summary.problem.is_none()
}

pub(crate) fn manifest(input: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(input) else { return false };
    assert_eq!(Manifest::parse(manifest.to_string().as_bytes()).as_ref(), Ok(&manifest));
    true
}

pub(crate) fn config(input: &[u8]) -> bool {
    if pcache_config::decode(input).is_ok_and(|text| may_open_other_files(&text)) {
        return false;
    }
    let mut file = tempfile::NamedTempFile::new().expect("a temporary file can be made");
    file.write_all(input).expect("a temporary file can be written");
    let Ok(loaded) = pcache_config::load([file.path()]) else { return false };
    assert!(!loaded.config.get(&[b"*"]).is_empty());
    true
}

/// Random paths must not be opened. Quotes in a line's first word could spell any name.
fn may_open_other_files(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text).to_ascii_lowercase().replace('\u{feff}', "");
    let mut names = text.split(['\n', '\r']).filter_map(|line| line.split_whitespace().next());
    text.contains("include")
        || text.contains("requirepass-file")
        || names.any(|name| name.contains(['"', '\'']))
}
