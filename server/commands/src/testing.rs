//! Runs commands without a server, on a clock that the test moves.

use pcache_config::Config;
use pcache_keyspace::Keyspace;
use pcache_protocol::{Frame, Reply, split_line};

use crate::table::Command;
use crate::{Context, Expired, Handler, Store, Wait, data_commands};

pub struct Session {
    pub store: Store,
    pub config: Config,
    pub reply: Reply,
    pub now_ms: i64,
    pub expired: Expired,
    /// What the last command waits for.
    pub wait: Option<Wait>,
    commands: Vec<Command<Handler>>,
}

impl Session {
    pub fn new() -> Self {
        let mut store = Store::new(Keyspace::new(16), 1);
        (store.effects.log.enabled, store.effects.observed) = (true, true);
        let (config, reply, commands) = (Config::default(), Reply::default(), data_commands());
        Self { store, config, reply, now_ms: 1_000_000, expired: Expired::Delete, wait: None, commands }
    }

    /// The reply as [`Frame`] prints it, or `blocked`.
    pub fn run(&mut self, line: &str) -> String {
        let words = split_line(line.as_bytes()).unwrap();
        let args: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let is_named = |name: &str| {
            name.split('|').zip(&args).all(|(part, arg)| arg.eq_ignore_ascii_case(part.as_bytes()))
        };
        let command =
            self.commands.iter().find(|command| is_named(command.spec.name)).expect("a known command");
        assert!(command.spec.accepts(args.len()), "wrong number of arguments: {line}");
        let mut cx = Context::new(&mut self.store, &self.config, 0, self.now_ms);
        (cx.expired, cx.can_block) = (self.expired, true);
        if let Err(error) = cx.call(command.handler, &args, &mut self.reply) {
            self.reply.error(error.as_bytes());
        }
        self.wait = cx.wait;
        self.store.effects.log.end_unit();
        let bytes = std::mem::take(&mut self.reply.bytes);
        if self.wait.is_some() {
            assert!(bytes.is_empty(), "a blocked command replied: {line}");
            return "blocked".into();
        }
        let (frame, len) = Frame::parse(&bytes).unwrap();
        assert_eq!(len, bytes.len(), "more than one reply: {line}");
        format!("{frame:?}")
    }

    /// Runs lines of the form `command => reply`.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in script.lines().filter(|line| !line.trim().is_empty()) {
            let (command, expected) = line.split_once(" => ").expect("command => reply");
            assert_eq!(self.run(command), expected.trim(), "{}", command.trim());
        }
    }

    /// What was logged since the last call, a command a line.
    pub fn logged(&mut self) -> Vec<String> {
        let bytes = self.store.effects.log.take(Vec::new());
        let (mut rest, mut lines) = (&bytes[..], Vec::new());
        while let Ok((frame, len)) = Frame::parse(rest) {
            lines.push(format!("{frame:?}").replace("\", \"", " ").trim_matches(['[', ']', '"']).to_string());
            rest = &rest[len..];
        }
        lines
    }

    /// The events since the last call, as `event key`.
    pub fn events(&mut self) -> Vec<String> {
        self.store
            .effects
            .events
            .drain(..)
            .map(|event| format!("{} {}", event.name, event.key.escape_ascii()))
            .collect()
    }
}
