//! RESP2 and RESP3, and the text conventions that travel with them: numbers, quoted words and globs.
//! Bytes in, bytes out: nothing here touches a socket.

mod frame;
pub mod glob;
pub mod number;
mod reply;
mod request;
mod words;

pub use frame::{Frame, FrameError};
pub use reply::{Deferred, Protocol, Reply};
pub use request::{Limits, Parsed, ProtocolError, RequestParser, encode_request, push_bulk, push_header};
pub use words::{UnbalancedQuotes, lines, quote, split_line};
