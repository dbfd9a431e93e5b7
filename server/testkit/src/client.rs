//! A blocking client that shows replies exactly as they came.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;

use pcache_protocol::{Frame, FrameError, encode_request, split_line};

pub struct Client {
    pub stream: TcpStream,
    received: Vec<u8>,
    used: usize,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        Self::connect_to(("127.0.0.1", port))
    }

    pub fn connect_to(address: impl std::net::ToSocketAddrs) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(crate::PATIENCE))?;
        Ok(Self { stream, received: Vec::new(), used: 0 })
    }

    pub fn try_send(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.stream.write_all(&request)
    }

    pub fn try_read(&mut self) -> io::Result<Frame> {
        loop {
            match Frame::parse(&self.received[self.used..]) {
                Ok((frame, len)) => {
                    self.used += len;
                    return Ok(frame);
                }
                Err(FrameError::Incomplete) => self.receive_more()?,
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }

    fn receive_more(&mut self) -> io::Result<()> {
        self.received.drain(..std::mem::take(&mut self.used));
        let len = self.received.len();
        self.received.resize(len + len.max(16 * 1024), 0);
        let count = self.stream.read(&mut self.received[len..]);
        self.received.truncate(len + count.as_ref().unwrap_or(&0));
        if count? == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.try_send(args)?;
        self.try_read()
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Frame {
        self.try_call(args).expect("a reply")
    }

    /// Sends every request before reading any reply.
    #[track_caller]
    pub fn pipeline<A: AsRef<[u8]>>(&mut self, requests: impl IntoIterator<Item: AsRef<[A]>>) -> Vec<Frame> {
        let mut bytes = Vec::new();
        let count = requests.into_iter().map(|args| encode_request(&mut bytes, args.as_ref())).count();
        self.stream.write_all(&bytes).expect("the server reads");
        (0..count).map(|_| self.try_read().expect("a reply")).collect()
    }

    /// Sends a line of quoted words, and does not wait.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.try_send(&split_line(line.as_bytes()).expect("balanced quotes")).expect("the server reads");
    }

    /// The next reply or message, as [`Frame`] prints it.
    #[track_caller]
    pub fn read(&mut self) -> String {
        format!("{:?}", self.try_read().expect("a reply"))
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        self.send(line);
        self.read()
    }

    /// Runs lines of the form `command => reply`. Either side may be empty, to only send or only read.
    /// A reply that ends in `…` is a prefix.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in script.lines().filter(|line| !line.trim().is_empty()) {
            let (command, expected) = line
                .split_once("=>")
                .map(|(left, right)| (left.trim(), right.trim()))
                .expect("command => reply");
            if !command.is_empty() {
                self.send(command);
            }
            match expected.strip_suffix('…') {
                _ if expected.is_empty() => {}
                Some(prefix) => {
                    let reply = self.read();
                    assert!(reply.starts_with(prefix), "{command}: expected {expected}, got {reply}");
                }
                None => assert_eq!(self.read(), expected, "{command}"),
            }
        }
    }

    /// The reply of a command that answers with text.
    #[track_caller]
    pub fn text(&mut self, line: &str) -> String {
        self.send(line);
        match self.try_read().expect("a reply") {
            Frame::Bulk(text) | Frame::Status(text) => String::from_utf8_lossy(&text).into(),
            Frame::Verbatim(text) => String::from_utf8_lossy(&text[4..]).into(),
            other => panic!("{line}: expected text, got {other:?}"),
        }
    }

    /// Every field of one INFO reply.
    #[track_caller]
    pub fn info(&mut self) -> BTreeMap<String, String> {
        self.text("INFO everything")
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.into(), value.into()))
            .collect()
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info()
            .get(field)
            .and_then(|value| value.parse().ok())
            .unwrap_or_else(|| panic!("INFO has no number {field}"))
    }

    /// Waits until one INFO reply has all these `field:value` pairs, separated by spaces.
    #[track_caller]
    pub fn wait_for_info(&mut self, pairs: &str) {
        crate::wait_until(pairs, || {
            let info = self.text("INFO everything");
            pairs.split(' ').all(|pair| info.lines().any(|line| line == pair))
        });
    }

    /// Reads to the end. False if the server keeps the connection open.
    pub fn is_closed(&mut self) -> bool {
        loop {
            if let Err(error) = self.try_read() {
                return matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset);
            }
        }
    }
}
