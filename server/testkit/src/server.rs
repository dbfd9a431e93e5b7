//! A server process with a directory and a port of its own. It is killed when dropped.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use pcache_protocol::Frame;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{Client, free_port, wait_until};

pub struct Server {
    /// The program, after anything that wraps it, and before a config file if there is one.
    pub command: Vec<String>,
    /// Further settings, for the next start.
    pub args: Vec<String>,
    pub port: u16,
    home: TempDir,
    process: Option<Child>,
}

impl Server {
    /// Not yet started. It listens on loopback, allows DEBUG and has no save points, unless `args` says otherwise.
    pub fn new(program: &str, args: &[&str]) -> Self {
        let home = tempfile::tempdir().expect("a temporary directory");
        std::fs::create_dir(home.path().join("data")).expect("a data directory");
        let args = args.iter().map(|&arg| arg.into()).collect();
        Self { command: vec![program.into()], args, port: free_port(), home, process: None }
    }

    #[track_caller]
    pub fn started(program: &str, args: &[&str]) -> Self {
        let mut server = Self::new(program, args);
        server.start();
        server
    }

    /// Debian's Redis 7.0.
    pub fn redis(args: &[&str]) -> Self {
        Self::started("redis-server", args)
    }

    pub fn valkey(args: &[&str]) -> Self {
        Self::started("valkey-server", args)
    }

    /// Its `dir`.
    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// A path in its `dir`.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir().join(name)
    }

    /// What it has printed since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.home.path().join("log")).unwrap_or_default()).into()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the server was started").id()
    }

    /// Starts it without waiting.
    pub fn spawn(&mut self) {
        assert!(self.process.is_none(), "the server is running");
        let log = std::fs::File::create(self.home.path().join("log")).expect("a log file");
        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .args(["--port", &self.port.to_string()])
            .arg("--dir")
            .arg(self.dir());
        for [name, value] in [["--bind", "127.0.0.1"], ["--save", ""], ["--enable-debug-command", "yes"]] {
            if self.args.iter().all(|arg| arg != name) {
                command.args([name, value]);
            }
        }
        command
            .args(&self.args)
            .stdin(Stdio::null())
            .stderr(log.try_clone().expect("a log file"))
            .stdout(log);
        self.process =
            Some(command.spawn().unwrap_or_else(|error| panic!("cannot run {}: {error}", self.command[0])));
    }

    /// Starts it, and waits until it has loaded its data or has stopped.
    pub fn try_start(&mut self) -> Result<(), ExitStatus> {
        self.spawn();
        let mut exit = None;
        wait_until("the server is ready", || {
            exit = self.exit_status();
            let reply = Client::connect(self.port).and_then(|mut client| client.try_call(&["PING"]));
            exit.is_some()
                || reply
                    .is_ok_and(|reply| !matches!(reply, Frame::Error(text) if text.starts_with(b"LOADING")))
        });
        exit.map_or(Ok(()), Err)
    }

    #[track_caller]
    pub fn start(&mut self) {
        if let Err(status) = self.try_start() {
            panic!("the server stopped at start with {status}");
        }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port).expect("the server listens")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().expect("the server was started")), signal)
            .expect("the server is there");
    }

    /// `Some` once, when it has stopped.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut()?.try_wait().expect("the server is our child")?;
        self.process = None;
        Some(status)
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let mut status = None;
        wait_until("the server stops", || {
            status = self.exit_status();
            status.is_some()
        });
        status.expect("it has stopped")
    }

    /// SIGTERM, and a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success(), "the server did not stop cleanly");
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of {} on port {}\n{}", self.command[0], self.port, self.log());
        }
    }
}
