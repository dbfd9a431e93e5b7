//! `pcache archive`: ships the AOF until it is stopped, through any failure of the server or the store.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use jiff::SignedDuration;
use pcache_backup::{ArchiveOptions, ArchiveStatus, Archiver};
use serde_json::{Value, json};

use crate::direct::server_args::ServerArgs;
use crate::direct::store_args::{StoreArgs, URL_HELP};

const ROUND_INTERVAL: Duration = Duration::from_secs(2);
/// The archive is behind if no round has ended for this long.
const PATIENCE: Duration = Duration::from_secs(10);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[arg(long, value_name = "URL", help = URL_HELP)]
    to: String,
    #[command(flatten)]
    server: ServerArgs,
    /// How far back restores must be able to go, such as 36h; what is older is pruned
    #[arg(long, value_name = "DURATION", default_value = "168h")]
    keep: SignedDuration,
    /// Whose archive this is; only timelines of the same owner are continued or pruned [default: HOST:PORT]
    #[arg(long)]
    owner: Option<String>,
    /// Answer HTTP requests on this port with the recovery windows and any problem, as JSON
    #[arg(long, value_name = "PORT")]
    status_port: Option<u16>,
    /// The address to answer them on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    status_bind: IpAddr,
    #[command(flatten)]
    store: StoreArgs,
}

/// The last round's outcome, and when it ended.
type Shared = Arc<Mutex<(ArchiveStatus, Instant)>>;

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    anyhow::ensure!(args.keep.is_positive(), "--keep must be more than zero");
    let owner = args.owner.clone().unwrap_or(args.server.server()?.identity());
    let mut archiver = Archiver::new(args.store.create(&args.to)?, ArchiveOptions { owner, keep: args.keep });
    let shared = Shared::new(Mutex::new((ArchiveStatus::default(), Instant::now())));
    if let Some(port) = args.status_port {
        let listener = TcpListener::bind((args.status_bind, port))
            .with_context(|| format!("cannot listen on port {port} of {}", args.status_bind))?;
        let shared = shared.clone();
        // A client that goes away is its own concern.
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|client| drop(answer(client, &shared)))
        });
    }
    let mut last_logged = None;
    loop {
        let start = Instant::now();
        // The password is read anew, so that a rotation needs no restart.
        let status = archiver.round(&args.server.server()?);
        let state = (status.current.clone(), status.problem.as_ref().map(|problem| problem.reason));
        if last_logged.replace(state.clone()) != Some(state) {
            match (&status.problem, &status.current) {
                (Some(problem), _) => eprintln!("error: {problem}"),
                (None, timeline) => {
                    eprintln!("archiving to timeline {}", timeline.as_deref().unwrap_or_default())
                }
            }
        }
        *shared.lock().expect("no holder panics") = (status, Instant::now());
        std::thread::sleep(ROUND_INTERVAL.saturating_sub(start.elapsed()));
    }
}

fn answer(mut client: TcpStream, shared: &Shared) -> io::Result<()> {
    client.set_read_timeout(Some(STATUS_TIMEOUT))?;
    client.set_write_timeout(Some(STATUS_TIMEOUT))?;
    // Every request gets the same answer, but closing with it unread would reset the connection.
    let _request_bytes = client.read(&mut [0; 4096])?;
    let (status, ended) = shared.lock().expect("no holder panics").clone();
    let body = to_json(&status, ended.elapsed()).to_string();
    let headers = format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
    client.write_all(format!("HTTP/1.0 200 OK\r\n{headers}\r\n\r\n{body}").as_bytes())
}

/// A window that is up to date has no `until`, so the answer stays the same while all is well.
fn to_json(status: &ArchiveStatus, age: Duration) -> Value {
    let current = status.current.as_ref().filter(|_| age <= PATIENCE);
    let windows = status.windows.iter().map(|window| match current == Some(&window.timeline) {
        true => json!({"from": window.from}),
        false => json!({"from": window.from, "until": window.until}),
    });
    let behind = json!({"reason": "Behind", "message": "the store is slow, or there is much to catch up on"});
    let problem =
        status.problem.as_ref().map(|problem| json!(problem)).or((age > PATIENCE).then_some(behind));
    json!({"recoveryWindows": windows.collect::<Vec<_>>(), "problem": problem})
}
