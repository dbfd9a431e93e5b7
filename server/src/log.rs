//! The log. A thread of its own writes it, so that a stalled disk or pipe does not stall commands.
//! A forked child must not log: that thread does not exist there.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use pcache_config::{Config, LogLevel};

/// Lines beyond this many unwritten ones are dropped.
const BACKLOG_LINES: usize = 4096;

enum Message {
    Line(String),
    Flush(SyncSender<()>),
}

static WRITER: OnceLock<(SyncSender<Message>, Destination)> = OnceLock::new();
static LEVEL: AtomicU8 = AtomicU8::new(0);

macro_rules! verbose {
    ($($text:tt)+) => { $crate::log::write(pcache_config::LogLevel::Verbose, format_args!($($text)+)) };
}

macro_rules! notice {
    ($($text:tt)+) => { $crate::log::write(pcache_config::LogLevel::Notice, format_args!($($text)+)) };
}

macro_rules! warning {
    ($($text:tt)+) => { $crate::log::write(pcache_config::LogLevel::Warning, format_args!($($text)+)) };
}

/// A file, or standard output.
#[derive(Clone)]
pub struct Destination(Option<PathBuf>);

impl Destination {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let destination = Self(config.logfile.as_ref().map(|path| config.dir.join(path)));
        if let Some(path) = &destination.0 {
            destination.append("").with_context(|| format!("cannot open the log file {}", path.display()))?;
        }
        Ok(destination)
    }

    /// The file is opened for each line, so that it can be rotated without a signal.
    fn append(&self, line: &str) -> std::io::Result<()> {
        match &self.0 {
            Some(path) => OpenOptions::new().create(true).append(true).open(path)?.write_all(line.as_bytes()),
            None => std::io::stdout().write_all(line.as_bytes()),
        }
    }
}

pub fn start(destination: Destination, level: LogLevel) {
    set_level(level);
    let (sender, messages) = sync_channel(BACKLOG_LINES);
    WRITER.get_or_init(|| (sender, destination.clone()));
    crate::process::spawn("log", move || {
        for message in messages {
            match message {
                Message::Line(line) => _ = destination.append(&line),
                Message::Flush(done) => _ = done.send(()),
            }
        }
    });
}

pub fn set_level(level: LogLevel) {
    LEVEL.store(level as u8, Ordering::Relaxed);
}

pub fn write(level: LogLevel, text: std::fmt::Arguments) {
    if let Some((sender, _)) = WRITER.get().filter(|_| level as u8 >= LEVEL.load(Ordering::Relaxed)) {
        let mark = [".", "-", "*", "#"][(level as usize).min(3)];
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let _ = sender.try_send(Message::Line(format!("{}:M {time} {mark} {text}\n", std::process::id())));
    }
}

/// Says why the server stops, in the log and also where whoever started it will look.
pub fn fatal(reason: &str) {
    flush();
    if WRITER.get().is_some_and(|(_, destination)| destination.0.is_some()) {
        warning!("{reason}");
        flush();
    }
    eprintln!("pcache-server: {reason}");
}

/// Waits a little for what was logged to be written. Call before exiting.
pub fn flush() {
    let (done, is_done) = sync_channel(1);
    if WRITER.get().is_some_and(|(sender, _)| sender.try_send(Message::Flush(done)).is_ok()) {
        let _ = is_done.recv_timeout(Duration::from_secs(2));
    }
}
