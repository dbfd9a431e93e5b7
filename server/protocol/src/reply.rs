//! Writes replies. Callers use RESP3's types; a RESP2 client gets the nearest RESP2 form.

use crate::number::{format_f64, format_int};
use crate::request::{push_bulk, push_header};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The replies that one client has yet to receive.
#[derive(Debug, Default)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
    bound: Option<Bound>,
}

/// No bound applies to a buffer smaller than this.
const ALWAYS_ALLOWED_BYTES: usize = 1 << 20;

#[derive(Debug)]
struct Bound {
    bytes: usize,
    is_reserved: bool,
    is_passed: bool,
}

/// Where an aggregate starts whose length is known only after its elements are written.
#[must_use = "finish the aggregate, or the reply is malformed"]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol, bound: None }
    }

    /// Until [`Self::end_bound`], strings are left out once the buffer would pass this size.
    #[inline]
    pub fn begin_bound(&mut self, bytes: usize) {
        self.bound = Some(Bound { bytes, is_reserved: false, is_passed: false });
    }

    /// If the bound was passed, drops everything from `start` on and returns false.
    #[inline]
    pub fn end_bound(&mut self, start: usize) -> bool {
        let Some(Bound { is_reserved, is_passed, .. }) = self.bound.take() else { return true };
        if is_passed {
            self.bytes.truncate(start);
        }
        if is_reserved {
            self.bytes.shrink_to_fit();
        }
        !is_passed
    }

    #[cold]
    fn make_room(&mut self, len: usize) -> bool {
        let Some(bound) = &mut self.bound else { return true };
        bound.is_passed |= self.bytes.len() + len > bound.bytes;
        // Growing by steps would hold two copies at once, while pages that are never written cost nothing.
        if !bound.is_passed && !std::mem::replace(&mut bound.is_reserved, true) {
            let _ = self.bytes.try_reserve_exact(2 * bound.bytes);
        }
        !bound.is_passed
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// Line ends become spaces, so that a client's text quoted in a reply cannot forge another.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        self.bytes.push(b':');
        self.bytes.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// 1 or 0 in both protocols, as most commands answer yes or no.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.bytes.extend_from_slice(if value { b":1\r\n" } else { b":0\r\n" });
    }

    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() { self.line(b'#', if value { b"t" } else { b"f" }) } else { self.flag(value) }
    }

    pub fn double(&mut self, value: f64) {
        self.number(b',', &format_f64(value));
    }

    /// A double that the caller has already formatted.
    pub fn double_text(&mut self, text: &[u8]) {
        self.number(b',', text);
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.number(b'(', digits);
    }

    fn number(&mut self, kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(kind, text) } else { self.bulk(text) }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.bytes.len() + bytes.len() <= ALWAYS_ALLOWED_BYTES || self.make_room(bytes.len()) {
            push_bulk(&mut self.bytes, bytes);
        }
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(&*format_int(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text meant for people, such as INFO. `format` is usually `txt`.
    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        push_header(&mut self.bytes, b'=', text.len() + 4);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.bytes.extend_from_slice(part);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        push_header(&mut self.bytes, b'*', len);
    }

    pub fn bulk_array(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { push_header(&mut self.bytes, b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// Writes a map's key, so that its value can follow: `reply.field("size").integer(3)`.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { push_header(&mut self.bytes, b'~', len) } else { self.array(len) }
    }

    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { push_header(&mut self.bytes, b'>', len) } else { self.array(len) }
    }

    pub fn defer(&self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Puts a header before what was written since [`Self::defer`]: `reply.finish(start, Reply::array, count)`.
    pub fn finish(&mut self, start: Deferred, header: fn(&mut Self, usize), len: usize) {
        let end = self.bytes.len();
        header(self, len);
        let header_len = self.bytes.len() - end;
        self.bytes[start.0..].rotate_right(header_len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol) -> String {
        let mut reply = Reply::new(protocol);
        reply.ok();
        let start = reply.defer();
        reply.field("score").double(1.5);
        reply.field("gone").null();
        reply.finish(start, Reply::map, 2);
        String::from_utf8(reply.bytes).unwrap().replace("\r\n", " ")
    }

    #[test]
    fn each_protocol_gets_its_own_types() {
        assert_eq!(written(Protocol::Resp2), "+OK *4 $5 score $3 1.5 $4 gone $-1 ");
        assert_eq!(written(Protocol::Resp3), "+OK %2 $5 score ,1.5 $4 gone _ ");
    }

    #[test]
    fn an_error_stays_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR 'a\r\n+OK'");
        assert_eq!(reply.bytes, b"-ERR 'a  +OK'\r\n");
    }
}
