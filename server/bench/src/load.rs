//! A load generator that costs less than the servers that it measures: one thread, and no allocation a request.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use pcache_protocol::number::{format_int, parse_i64};
use pcache_protocol::{push_bulk, push_header, split_line};

const LARGE_PRIME: u64 = 2_654_435_761;

/// A request in which each `#` stands for one number.
pub struct Template(Vec<Vec<Vec<u8>>>);

impl Template {
    pub fn new(line: &str) -> Self {
        let words = split_line(line.as_bytes()).expect("balanced quotes");
        Self(
            words.iter().map(|word| word.split(|&byte| byte == b'#').map(<[u8]>::to_vec).collect()).collect(),
        )
    }

    pub fn write(&self, number: u64, out: &mut Vec<u8>) {
        let digits = format_int(number);
        push_header(out, b'*', self.0.len());
        for parts in &self.0 {
            if let [whole] = &parts[..] {
                push_bulk(out, whole);
                continue;
            }
            push_header(
                out,
                b'$',
                parts.iter().map(Vec::len).sum::<usize>() + (parts.len() - 1) * digits.len(),
            );
            for (at, part) in parts.iter().enumerate() {
                out.extend_from_slice(part);
                out.extend_from_slice(if at + 1 < parts.len() { &digits } else { b"\r\n" });
            }
        }
    }
}

#[derive(Clone, Copy)]
pub enum Numbers {
    /// Each number below this once, in a scrambled order.
    Count(u64),
    /// Random numbers below `below`, for this long.
    Random { below: u64, duration: Duration },
}

#[derive(Clone, Copy)]
pub struct Load {
    pub clients: usize,
    /// Each client sends this many requests, and waits for their replies.
    pub pipeline: usize,
    pub numbers: Numbers,
}

pub struct Outcome {
    pub requests: u64,
    pub seconds: f64,
    /// Of each pipeline, from its sending to its last reply.
    pub latencies: Vec<Duration>,
}

struct Connection {
    stream: TcpStream,
    received: Vec<u8>,
    /// The replies, and parts of replies, still to come.
    awaited: usize,
    sent_at: Instant,
}

impl Connection {
    /// Reads once, and steps over whole values.
    fn receive(&mut self, scratch: &mut [u8]) {
        let len = match self.stream.read(scratch) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            outcome => outcome.ok().filter(|&len| len > 0).expect("the server answers"),
        };
        self.received.extend_from_slice(&scratch[..len]);
        let mut at = 0;
        while let Some(end) = memchr::memchr(b'\n', &self.received[at..]) {
            let line = &self.received[at..at + end - 1];
            let count = || parse_i64(&line[1..]).and_then(|count| usize::try_from(count).ok());
            let (payload, elements) = match line[0] {
                b'$' => (count().map_or(0, |len| len + 2), 0),
                b'*' => (0, count().unwrap_or(0)),
                b'-' => panic!("the server refused: {}", line.escape_ascii()),
                _ => (0, 0),
            };
            if at + end + 1 + payload > self.received.len() {
                break;
            }
            at += end + 1 + payload;
            self.awaited = self.awaited + elements - 1;
        }
        self.received.drain(..at);
        if len == scratch.len() {
            self.receive(scratch);
        }
    }
}

impl Load {
    /// For putting data in.
    pub fn fill(count: u64) -> Self {
        Self { clients: 4, pipeline: 128, numbers: Numbers::Count(count) }
    }

    pub fn run(self, port: u16, template: &Template) -> Outcome {
        let mut poll = Poll::new().expect("epoll");
        let connect = |at| {
            let stream = TcpStream::connect(("127.0.0.1", port)).expect("the server listens");
            stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true)).expect("socket options");
            poll.registry()
                .register(&mut SourceFd(&stream.as_raw_fd()), Token(at), Interest::READABLE)
                .expect("epoll");
            Connection { stream, received: Vec::new(), awaited: 0, sent_at: Instant::now() }
        };
        let mut connections: Vec<Connection> = (0..self.clients).map(connect).collect();
        let (started, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
        let (mut requests, mut bytes) = (0, Vec::new());
        // False once there is nothing more to send.
        let mut send = |connection: &mut Connection| {
            bytes.clear();
            let now = Instant::now();
            while connection.awaited < self.pipeline {
                match self.numbers {
                    Numbers::Count(count) if requests < count => {
                        template.write(requests * LARGE_PRIME % count, &mut bytes)
                    }
                    Numbers::Random { below, duration } if now < started + duration => {
                        template.write(random.u64(..below), &mut bytes)
                    }
                    _ => break,
                }
                requests += 1;
                connection.awaited += 1;
            }
            connection.sent_at = Instant::now();
            connection.stream.write_all(&bytes).expect("a pipeline fits the socket's buffer");
            connection.awaited > 0
        };
        let mut active = connections.iter_mut().map(&mut send).filter(|&is_active| is_active).count();
        let (mut events, mut scratch, mut latencies) =
            (Events::with_capacity(256), vec![0; 256 << 10], Vec::new());
        while active > 0 {
            poll.poll(&mut events, None).expect("epoll");
            for event in &events {
                let connection = &mut connections[event.token().0];
                let was_waiting = connection.awaited > 0;
                connection.receive(&mut scratch);
                if was_waiting && connection.awaited == 0 {
                    latencies.push(connection.sent_at.elapsed());
                    active -= usize::from(!send(connection));
                }
            }
        }
        Outcome { requests, seconds: started.elapsed().as_secs_f64(), latencies }
    }
}

/// Letters that differ from one place to the next, so that a value does not compress to nothing.
pub fn text(len: usize) -> String {
    let mut random = fastrand::Rng::with_seed(len as u64);
    std::iter::repeat_with(|| random.alphanumeric()).take(len).collect()
}
