//! MIGRATE: moves keys to another server with RESTORE.
//!
//! As in Redis, nothing else runs meanwhile, which is what keeps a key from changing between its copy and its
//! removal. A key is removed only once the target has said that it has it.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use pcache_commands::args::{Options, integer};
use pcache_commands::table::{Begin, Categories, Flags, Group, KeyFlags, KeySpec};
use pcache_commands::{Args, Context, Error, Result};
use pcache_protocol::number::format_int;
use pcache_protocol::{Reply, encode_request};

use crate::client::ClientId;
use crate::dispatch::{Row, row};
use crate::server::Server;

const KEY_AT: usize = 3;
const OPTIONS_AT: usize = 6;
const DEFAULT_TIMEOUT_MS: u64 = 1000;
const MAX_REPLY_BYTES: u64 = 4096;

const CONNECTING: Error = Error::new("IOERR error or timeout connecting to the client");
const WRITING: Error = Error::new("IOERR error or timeout writing to target instance");
const READING: Error = Error::new("IOERR error or timeout reading to target instance");

pub fn commands() -> Vec<Row> {
    let usage = "migrate host port key|\"\" db timeout-ms [COPY] [REPLACE] [AUTH password | AUTH2 user password] \
                 [KEYS key ...]";
    let listed = KeySpec {
        begin: Begin::Keyword { word: "KEYS", from: OPTIONS_AT },
        ..KeySpec::rest(0, KeyFlags::POP | KeyFlags::INCOMPLETE)
    };
    vec![
        row(Group::GENERIC, usage, -6, Flags::WRITE, migrate)
            .keys(KeySpec::at(KEY_AT, KeyFlags::POP))
            .keys(listed)
            .find_keys(find_keys)
            .categories(Categories::KEYSPACE | Categories::DANGEROUS)
            .summary("Moves keys to another server, without TLS, and serves no one else meanwhile"),
    ]
}

#[derive(Default)]
struct Request<'a> {
    copies: bool,
    replaces: bool,
    /// What follows AUTH.
    credentials: Vec<&'a [u8]>,
    key_positions: std::ops::Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut request = Self { key_positions: KEY_AT..KEY_AT + 1, ..Self::default() };
        let mut options = Options(args.get(OPTIONS_AT..).ok_or(Error::SYNTAX)?);
        while let Some(option) = options.next() {
            match &*option {
                b"COPY" => request.copies = true,
                b"REPLACE" => request.replaces = true,
                b"AUTH" => request.credentials = vec![options.value()?],
                b"AUTH2" => request.credentials = vec![options.value()?, options.value()?],
                b"KEYS" if args[KEY_AT].is_empty() => {
                    request.key_positions = args.len() - options.0.len()..args.len();
                    break;
                }
                b"KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }
}

fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let positions = Request::parse(args).unwrap_or_default().key_positions;
    positions.map(|position| (position, KeyFlags::POP)).collect()
}

fn migrate(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let request = Request::parse(args)?;
    let timeout_ms = u64::try_from(integer(args[5])?).ok().filter(|&ms| ms > 0).unwrap_or(DEFAULT_TIMEOUT_MS);
    integer(args[4])?;
    let mut cx = server.context(server.clients[id].session.db);
    let mut keys = args[request.key_positions.clone()].to_vec();
    keys.retain(|key| cx.inspect(key).is_some());
    if keys.is_empty() {
        reply.status("NOKEY");
        return Ok(());
    }

    let stream = connect(args[1], args[2], Duration::from_millis(timeout_ms)).ok_or(CONNECTING)?;
    let mut target = Target { requests: BufWriter::new(&stream), replies: BufReader::new(&stream) };
    // Each waits for its reply: after a refused SELECT, the keys would land in the wrong database.
    if !request.credentials.is_empty() {
        target.call(&[&[&b"AUTH"[..]], &request.credentials[..]].concat())?;
    }
    target.call(&[b"SELECT", args[4]])?;
    keys.iter().try_for_each(|key| send_key(&cx, key, request.replaces, &mut target))?;

    let mut outcome = Ok(());
    for key in keys {
        match target.reply()? {
            Ok(()) if !request.copies && cx.delete(key) => cx.log_also(&[b"DEL", key]),
            verdict => outcome = outcome.and(verdict),
        }
    }
    outcome.map(|()| reply.ok())
}

fn send_key(cx: &Context, key: &[u8], replaces: bool, target: &mut Target) -> Result {
    let entry = cx.db().get(key).expect("the key was found, and time stands still");
    let payload =
        pcache_snapshot::dump(entry, cx.config.rdbcompression).map_err(|error| format!("ERR {error}"))?;
    let ttl_ms = format_int(entry.expires_at().map_or(0, |at_ms| at_ms.saturating_sub(cx.now_ms).max(1)));
    let args: [&[u8]; 5] = [b"RESTORE", key, &ttl_ms, &payload, b"REPLACE"];
    target.send(&args[..if replaces { 5 } else { 4 }])
}

fn connect(host: &[u8], port: &[u8], timeout: Duration) -> Option<TcpStream> {
    let (host, port): (_, u16) = (str::from_utf8(host).ok()?, str::from_utf8(port).ok()?.parse().ok()?);
    let open = |address| -> io::Result<TcpStream> {
        let stream = TcpStream::connect_timeout(&address, timeout)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(stream)
    };
    (host, port).to_socket_addrs().ok()?.find_map(|address| open(address).ok())
}

struct Target<'s> {
    requests: BufWriter<&'s TcpStream>,
    replies: BufReader<&'s TcpStream>,
}

impl Target<'_> {
    fn send(&mut self, args: &[&[u8]]) -> Result {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.requests.write_all(&request).or(Err(WRITING))
    }

    /// The outer error is the connection's, and the inner one the target's.
    fn reply(&mut self) -> Result<Result> {
        self.requests.flush().or(Err(WRITING))?;
        let mut line = Vec::new();
        (&mut self.replies).take(MAX_REPLY_BYTES).read_until(b'\n', &mut line).or(Err(READING))?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(Ok(())),
            Some([b'-', text @ ..]) => {
                Ok(Err(Error::quoting("ERR Target instance replied with error: ", text, "")))
            }
            _ => Err(READING),
        }
    }

    fn call(&mut self, args: &[&[u8]]) -> Result {
        self.send(args)?;
        self.reply()?
    }
}
