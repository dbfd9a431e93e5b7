//! `pcache ping`: the probe. One blocking connection and no runtime, so that it starts fast and stays small.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use pcache_backup::{Server, Socket};
use pcache_protocol::encode_request;

use crate::direct::server_args::ServerArgs;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 4096;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    server: ServerArgs,
    /// Also succeed while the server is loading its data
    #[arg(long)]
    allow_loading: bool,
    /// Fail unless the server is a primary, or a replica that has caught up with one
    #[arg(long)]
    caught_up: bool,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let server = args.server.server()?;
    let ping_as = |user| ping(&server, user).with_context(|| format!("cannot ping {server}"));
    let (reply, mut connection) = match (ping_as(None)?, server.reserve_user.as_deref()) {
        ((reply, _), Some(user)) if reply.ends_with(Server::FULL) => ping_as(Some(user))?,
        (answered, _) => answered,
    };
    let text = reply.trim_start_matches(['+', '-']);
    if !is_serving(&reply, args.allow_loading) {
        bail!("{server} replied: {text}");
    }
    if args.caught_up && !is_caught_up(&replication_info(&mut connection)?) {
        bail!("{server} is neither a primary nor a replica that has caught up");
    }
    println!("{text}");
    Ok(ExitCode::SUCCESS)
}

/// A server whose disk has failed answers MISCONF. It still serves reads and holds the only current copy of
/// its data, so a probe must neither restart it nor hide it from backups. A replica that refuses stale reads
/// answers MASTERDOWN while it has no primary, which a restart would not cure.
fn is_serving(reply: &str, allow_loading: bool) -> bool {
    ["+PONG", "-MISCONF", "-MASTERDOWN"].iter().any(|start| reply.starts_with(start))
        || (allow_loading && reply.starts_with("-LOADING"))
}

fn is_caught_up(info: &str) -> bool {
    let has = |wanted| info.lines().any(|line| line == wanted);
    // Under the fence a replica says so itself, and goes on saying so through a failover.
    has("role:master")
        || has("fence_caught_up:1")
        || (has("master_link_status:up") && !has("fence_caught_up:0"))
}

fn replication_info(connection: &mut BufReader<Socket>) -> anyhow::Result<String> {
    let header = ask(connection, &[b"INFO", b"replication"])?;
    let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
    let mut info = String::new();
    connection.take(length.with_context(|| format!("INFO failed: {header}"))?).read_to_string(&mut info)?;
    Ok(info)
}

fn ping(server: &Server, user: Option<&str>) -> anyhow::Result<(String, BufReader<Socket>)> {
    let mut connection = BufReader::new(server.open(TIMEOUT)?);
    if let Some(request) = server.auth_request(user) {
        let reply = ask(&mut connection, &request)?;
        if reply != "+OK" {
            return Ok((reply, connection));
        }
    }
    Ok((ask(&mut connection, &[b"PING"])?, connection))
}

/// Returns the first line of the reply.
fn ask(connection: &mut BufReader<Socket>, words: &[&[u8]]) -> anyhow::Result<String> {
    let mut request = Vec::new();
    encode_request(&mut request, words);
    connection.get_mut().write_all(&request)?;
    let mut line = Vec::new();
    match connection.take(MAX_REPLY_BYTES).read_until(b'\n', &mut line) {
        Ok(0) => bail!("the server closed the connection"),
        Ok(_) => Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned()),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!("no reply within {TIMEOUT:?}"),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::{is_caught_up, is_serving};

    #[test]
    fn only_a_primary_or_a_linked_replica_has_caught_up() {
        assert!(is_caught_up("role:master\r\nfence_role:primary\r\n"));
        assert!(is_caught_up("role:slave\r\nmaster_link_status:up\r\n"));
        assert!(!is_caught_up("role:slave\r\nmaster_link_status:down\r\n"));
        assert!(!is_caught_up("role:slave\r\nmaster_link_status:up\r\nfence_caught_up:0\r\n"));
    }

    #[test]
    fn loading_passes_only_when_allowed() {
        assert!(is_serving("-LOADING Redis is loading the dataset in memory", true));
        assert!(!is_serving("-LOADING Redis is loading the dataset in memory", false));
    }

    #[test]
    fn a_failed_disk_or_a_lost_primary_passes_and_a_refused_password_does_not() {
        assert!(is_serving("-MASTERDOWN Link with MASTER is down", false));
        assert!(is_serving("-MISCONF Errors writing to the AOF file", false));
        assert!(!is_serving("-WRONGPASS invalid username-password pair", true));
    }
}
