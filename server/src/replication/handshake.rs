//! One attempt to link up with a primary, on a thread of its own: connect, sign in, ask for the stream, and if
//! need be receive a snapshot into a temporary file. The server goes on serving its old data meanwhile.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mio::Waker;
use pcache_config::{Address, Config};
use pcache_fence::{Claim, Fence};
use pcache_formats::rdb;
use pcache_protocol::encode_request;

use super::mark::{Mark, is_id};
use super::transport::Transport;
use crate::net::Connection;
use crate::persistence::write_paced;

const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_millis(500);
const MAX_LINE_BYTES: u64 = 4096;
const BUFFER_BYTES: usize = 128 * 1024;
const END_MARK_BYTES: usize = 40;
/// Valkey sends hash fields' expiry only to a replica that says it is this new.
const VALKEY_VERSION: &str = "9.0.0";

pub struct Request {
    pub address: Address,
    pub config: Config,
    /// The history that the data is at, and its offset.
    pub position: Option<(String, u64)>,
    /// A copy, to turn down the wrong primary before it forks; and this replica's name.
    pub fence: Option<(Fence, String)>,
    pub is_failover: bool,
}

/// A fenced primary's claim, and its offset when it made it.
pub type Greeting = Option<(Claim, u64)>;

pub enum Report {
    Transferring,
    /// The thread keeps the link alive until this is dropped.
    Snapshot(Snapshot),
    Connected {
        connection: Connection,
        input: Vec<u8>,
        id: String,
        greeting: Greeting,
    },
    Failed(anyhow::Error),
}

/// A complete, synced and checked file. It is removed on drop, unless it has been renamed.
pub struct Snapshot {
    pub file: Temporary,
    pub summary: rdb::Summary,
    pub mark: Mark,
    pub greeting: Greeting,
    _loading: Sender<()>,
}

pub struct Temporary {
    pub name: String,
    path: PathBuf,
}

impl Drop for Temporary {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Dropping it cancels the thread.
pub struct Attempt {
    pub reports: Receiver<Report>,
    _wanted: Arc<()>,
}

impl Attempt {
    pub fn start(request: Request, waker: Arc<Waker>) -> Self {
        let ((sender, reports), wanted) = (mpsc::channel(), Arc::new(()));
        let weak = Arc::downgrade(&wanted);
        crate::process::spawn("link", move || {
            let report = |report| {
                if sender.send(report).is_ok() {
                    let _ = waker.wake();
                }
            };
            report(link_up(request, weak, &report).unwrap_or_else(Report::Failed));
        });
        Self { reports, _wanted: wanted }
    }
}

fn link_up(mut request: Request, wanted: Weak<()>, report: &dyn Fn(Report)) -> Result<Report> {
    let timeout = Duration::from_secs(request.config.repl_timeout);
    let transport = Transport::connect(&request.address, &request.config, wanted)?;
    let mut primary = Primary(BufReader::with_capacity(BUFFER_BYTES, transport));
    primary.0.get_mut().set_timeout(timeout.min(GREETING_TIMEOUT));
    primary.introduce(&request.config)?;
    let greeting = request.fence.as_mut().map(|(fence, name)| primary.greet(fence, name)).transpose()?;

    primary.0.get_mut().set_timeout(timeout);
    let (id, next) = request.position.as_ref().map_or(("?", -1), |(id, offset)| (id, *offset as i64 + 1));
    let next = next.to_string();
    let answer = primary.ask(&["PSYNC", id, &next, "FAILOVER"][..3 + usize::from(request.is_failover)])?;
    let id = match answer.split(' ').collect::<Vec<_>>()[..] {
        ["CONTINUE"] if is_id(id) => id,
        ["CONTINUE", new_id] if is_id(id) && is_id(new_id) => new_id,
        ["FULLRESYNC", new_id, offset] if is_id(new_id) => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
            let offset = offset.context("FULLRESYNC has a bad offset")?;
            report(Report::Transferring);
            let (file, summary) = primary.receive_snapshot(&request.config)?;
            let db = summary.aux.iter().find(|(name, _)| name == "repl-stream-db");
            let db = db.and_then(|(_, number)| number.parse().ok()).unwrap_or(0);
            ensure!(db < request.config.databases, "it uses database {db}; raise `databases`");
            let mark = Mark { offset, db, id: Some(new_id.to_owned()), ..Mark::default() };
            let (_loading, loaded) = mpsc::channel();
            report(Report::Snapshot(Snapshot { file, summary, mark, greeting: greeting.clone(), _loading }));
            primary.keep_alive_until(&loaded)?;
            new_id
        }
        _ => bail!("PSYNC was answered with '{}'", answer.escape_debug()),
    };
    let input = primary.0.buffer().to_vec();
    let connection = primary.0.into_inner().into_connection(&request.config)?;
    Ok(Report::Connected { connection, input, id: id.to_owned(), greeting })
}

struct Primary(BufReader<Transport>);

impl Primary {
    fn introduce(&mut self, config: &Config) -> Result<()> {
        let password = config.primary_password().context("masterauth-file")?;
        if !password.is_empty() {
            let user = Some(&config.masteruser[..]).filter(|user| !user.is_empty());
            self.ask(&[Some(&b"AUTH"[..]), user, Some(&password)].into_iter().flatten().collect::<Vec<_>>())?;
        }
        let port = match config.replica_announce_port {
            0 if config.port == 0 || (config.tls_replication && config.tls_port != 0) => config.tls_port,
            0 => config.port,
            announced => announced,
        };
        self.ask(&["REPLCONF", "listening-port", &port.to_string(), "capa", "eof", "capa", "psync2"])?;
        if !config.replica_announce_ip.is_empty() {
            self.ask(&["REPLCONF", "ip-address", &config.replica_announce_ip])?;
        }
        // Redis does not know this one.
        self.call(&["REPLCONF", "version", VALKEY_VERSION]).map(drop)
    }

    fn greet(&mut self, fence: &mut Fence, name: &str) -> Result<(Claim, u64)> {
        let answer = self.ask(&["REPLCONF", "pcache-fence", name]).context("it is not a fenced primary")?;
        let [cache, epoch, began_at, offset, ..] = answer.split(' ').collect::<Vec<_>>()[..] else {
            bail!("it is not a fenced primary");
        };
        let claim = Claim { cache: cache.to_owned(), epoch: epoch.parse()?, began_at: began_at.parse()? };
        fence.accept(&claim).context("refusing it")?;
        Ok((claim, offset.parse()?))
    }

    fn receive_snapshot(&mut self, config: &Config) -> Result<(Temporary, rdb::Summary)> {
        // Above every process id, and never that of an earlier attempt that is still winding down.
        static NUMBER: AtomicU32 = AtomicU32::new(1 << 30);
        let name = pcache_storage::Names::temporary_snapshot(NUMBER.fetch_add(1, Ordering::Relaxed));
        let file = Temporary { path: config.dir.join(&name), name };
        let header = self.line()?;
        let mut received = Ok(());
        write_paced(&file.path, |out| {
            received = self.copy_snapshot(&header, out);
            Ok(())
        })?;
        received.context("the snapshot was not received")?;
        let ((checking, checked), source) = (mpsc::channel(), File::open(&file.path)?);
        let check = std::thread::Builder::new().name("check".to_owned()).spawn(move || {
            let _checking = checking;
            rdb::check(source)
        })?;
        self.keep_alive_until(&checked)?;
        let summary = check.join().expect("a check does not panic").context("its snapshot is damaged")?;
        ensure!(
            summary.size_bytes == fs::metadata(&file.path)?.len(),
            "its snapshot has bytes after the end"
        );
        if let Some(unsupported) = &summary.unsupported {
            bail!("its snapshot cannot be loaded: {unsupported}");
        }
        if let Some(db) = summary.databases.keys().find(|&&db| db >= config.databases as u64) {
            bail!("it uses database {db}; raise `databases`");
        }
        Ok((file, summary))
    }

    fn copy_snapshot(&mut self, header: &str, out: &mut dyn Write) -> Result<()> {
        if let Some(mark) = header.strip_prefix("$EOF:").filter(|mark| mark.len() == END_MARK_BYTES) {
            return Ok(copy_until(&mut self.0, mark.as_bytes(), out)?);
        }
        let size_bytes = header.strip_prefix('$').and_then(|size| size.parse().ok());
        let size_bytes = size_bytes.with_context(|| format!("it began with '{}'", header.escape_debug()))?;
        ensure!(io::copy(&mut (&mut self.0).take(size_bytes), out)? == size_bytes, "the connection closed");
        Ok(())
    }

    /// Tells the primary that this replica is still at work, until the sender of `done` is dropped.
    fn keep_alive_until(&mut self, done: &Receiver<()>) -> io::Result<()> {
        while done.recv_timeout(KEEPALIVE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            self.send(b"\n")?;
        }
        Ok(())
    }

    /// The text of a status reply.
    fn ask(&mut self, args: &[impl AsRef<[u8]>]) -> Result<String> {
        let answer = self.call(args)?;
        match answer.strip_prefix('+') {
            Some(status) => Ok(status.to_owned()),
            None => bail!("{} was answered with {}", args[0].as_ref().escape_ascii(), answer.escape_debug()),
        }
    }

    fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<String> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.send(&request)?;
        self.line()
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes).and_then(|()| self.0.get_mut().flush())
    }

    /// Empty lines only keep the link alive.
    fn line(&mut self) -> Result<String> {
        loop {
            let mut line = Vec::new();
            (&mut self.0).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
            ensure!(!line.is_empty(), "the connection closed");
            ensure!(line.ends_with(b"\n"), "its answer is not a line");
            if let text @ [_, ..] = line.trim_ascii() {
                return Ok(String::from_utf8_lossy(text).into_owned());
            }
        }
    }
}

/// Copies all but the final `mark`, after which the primary sends nothing until it is answered.
fn copy_until(source: &mut impl BufRead, mark: &[u8], out: &mut dyn Write) -> io::Result<()> {
    let mut pending = Vec::new();
    while pending != mark {
        let read = source.fill_buf()?;
        if read.is_empty() {
            return Err(io::Error::other("the connection closed"));
        }
        pending.extend_from_slice(read);
        let (count, certain) = (read.len(), pending.len().saturating_sub(mark.len()));
        source.consume(count);
        out.write_all(&pending[..certain])?;
        pending.drain(..certain);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_mark_is_found_however_the_reads_split_it() {
        for capacity in 1..20 {
            let copy = |text: &str| {
                let mut out = Vec::new();
                copy_until(&mut BufReader::with_capacity(capacity, text.as_bytes()), b"MARK", &mut out)
                    .map(|()| out)
            };
            assert_eq!(copy("some MAR dataMARK").unwrap(), b"some MAR data");
            assert!(copy("some dataMAR").is_err());
        }
    }
}
