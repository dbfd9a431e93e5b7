//! What the tests of backups, restores and the archive share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use pcache_testkit::{Client, Frame, Server};
use serde_json::Value;
use tempfile::TempDir;

pub const RDB_ONLY: &[&str] = &["--save", "3600 1"];
pub const WITH_AOF: &[&str] = &["--appendonly", "yes", "--aof-timestamp-enabled", "yes"];

/// Our server, not yet started.
pub fn new_server(settings: &[&str]) -> Server {
    let program = Path::new(env!("CARGO_BIN_EXE_pcache")).with_file_name("pcache-server");
    assert!(program.exists(), "these tests need the server: cargo build -p pcache-server");
    Server::new(program.to_str().unwrap(), settings)
}

/// Our server, with `keys` numbered keys and four of other kinds.
pub fn filled_server(settings: &[&str], keys: u32) -> Server {
    let mut server = new_server(settings);
    server.start();
    fill(&mut server.client(), keys);
    server
}

/// An instance of a replicated cache that was told to lead, and that no replica follows.
pub fn primary_without_quorum() -> Server {
    let mut server = new_server(&[WITH_AOF, &["--fence-cache", "carts"]].concat());
    server.start();
    let run_id = server.client().info()["run_id"].clone();
    server.client().check(&format!("PCACHE.FENCE PROMOTE {run_id} 1 1 ASYNC => +OK"));
    server
}

pub fn fill(client: &mut Client, keys: u32) {
    client.pipeline((0..keys).map(|n| ["SET".into(), format!("key:{n}"), format!("value-{n}")]));
    client.check(
        r#"SET expiring soon EXAT 4000000000 => +OK
         XADD events 1-1 kind created => "1-1"
         SETBIT flags 1000 1 => :0
         SELECT 3 => +OK
         SET elsewhere yes => +OK
         SELECT 0 => +OK"#,
    );
}

/// Adds values that do not compress.
pub fn add_bulk(client: &mut Client, megabytes: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..megabytes {
        let mut value = vec![0; 1 << 20];
        random.fill(&mut value);
        client.call(&[b"SET".as_slice(), format!("bulk:{number}").as_bytes(), &value]);
    }
}

/// Every key of the databases that the tests use, with its expiry and value.
#[derive(PartialEq)]
pub struct Contents(pub BTreeMap<(&'static str, Vec<u8>), (Frame, Frame)>);

impl std::fmt::Debug for Contents {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names: Vec<_> = self.0.keys().take(8).map(|(_, name)| name.escape_ascii().to_string()).collect();
        write!(out, "{} keys, the first of them {names:?}", self.0.len())
    }
}

pub fn contents(server: &Server) -> Contents {
    let (mut client, mut all) = (server.client(), BTreeMap::new());
    for database in ["0", "3"] {
        client.call(&["SELECT", database]);
        let Frame::Array(keys) = client.call(&["KEYS", "*"]) else { panic!("KEYS gives an array") };
        for key in keys {
            let Frame::Bulk(key) = key else { panic!("a key is a string") };
            let read: &[&[u8]] = match &key[..] {
                b"events" => &[b"XRANGE", &key, b"-", b"+"],
                _ => &[b"GET", &key],
            };
            let entry = (client.call(&[b"PEXPIRETIME".as_slice(), &key]), client.call(read));
            all.insert((database, key), entry);
        }
    }
    Contents(all)
}

pub fn rewrite(client: &mut Client) {
    client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
    client.check("BGREWRITEAOF => +Background…");
    client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0 aof_last_bgrewrite_status:ok");
}

pub fn copy_folder(from: &Path, into: &Path) {
    assert!(Command::new("cp").arg("-R").arg(from.join(".")).arg(into).status().unwrap().success());
}

pub fn flip_a_byte(path: &Path) {
    let mut bytes = std::fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path, bytes).unwrap();
}

/// The paths in a folder, in order.
pub fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// A store, and the flags and variables that reach it.
pub struct Store {
    pub url: String,
    pub flags: Vec<String>,
    pub variables: Vec<(&'static str, &'static str)>,
    _folder: Option<TempDir>,
}

impl Store {
    pub fn folder() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = folder.path().to_str().unwrap().to_owned();
        Self { url, flags: Vec::new(), variables: Vec::new(), _folder: Some(folder) }
    }

    pub fn at(folder: &Path) -> Self {
        Self { url: folder.display().to_string(), ..Self::folder() }
    }

    pub fn remote(url: &str, endpoint: &str, credentials: [(&'static str, &'static str); 2]) -> Self {
        let flags = vec![format!("--endpoint={endpoint}")];
        Self { url: url.to_owned(), flags, variables: credentials.into(), _folder: None }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        Path::new(&self.url).join(relative)
    }

    pub fn folder_of(&self, backup: &Value) -> PathBuf {
        self.path("backups").join(backup["id"].as_str().unwrap())
    }

    /// With none of the caller's own credentials, endpoints or proxies.
    pub fn command(&self, subcommand: &str, url_flag: &str) -> Command {
        let mut command = crate::pcache();
        command
            .env_clear()
            .envs(self.variables.clone())
            .args([subcommand, url_flag, &self.url])
            .args(&self.flags);
        command
    }

    pub fn back_up(&self, port: u16, flags: &[&str]) -> Outcome {
        run(self.command("backup", "--to").args(["--port", &port.to_string()]).args(flags))
    }

    pub fn restore(&self, into: &Server, flags: &[&str]) -> Outcome {
        run(self.command("restore", "--from").arg("--dir").arg(into.dir()).args(flags))
    }

    /// What a new server holds after this restore.
    #[track_caller]
    pub fn restored(&self, flags: &[&str]) -> Contents {
        let mut server = new_server(WITH_AOF);
        self.restore(&server, flags).unwrap();
        server.start();
        contents(&server)
    }

    #[track_caller]
    pub fn list(&self) -> Value {
        run(&mut self.command("backups", "--from")).unwrap()
    }

    /// Newest first.
    #[track_caller]
    pub fn ids(&self) -> Vec<Value> {
        self.list()["backups"].as_array().unwrap().iter().map(|backup| backup["id"].clone()).collect()
    }
}

/// The JSON that was printed, or a failure as `Reason: message`.
pub type Outcome = Result<Value, String>;

pub fn run(command: &mut Command) -> Outcome {
    let output = command.arg("--json").output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
    let json: Value = serde_json::from_slice(&output.stdout).map_err(|_| complaint)?;
    match (output.status.success(), json["error"]["reason"].as_str(), json["error"]["message"].as_str()) {
        (true, None, None) => Ok(json),
        (false, Some(reason), Some(message)) => Err(format!("{reason}: {message}")),
        _ => panic!("{} disagrees with {json}", output.status),
    }
}

#[track_caller]
pub fn assert_fails(outcome: Outcome, reason: &str, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(
        error.starts_with(reason) && error.contains(cause),
        "expected {reason} and '{cause}' in: {error}"
    );
}
