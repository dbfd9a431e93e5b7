//! What needs no server. Replies are compared with Redis's in the server's own tests.

mod containment;
mod libraries;

use pcache_protocol::{Frame, Reply};
use pcache_scripting::{Host, Memory, Script, Scripts};

/// Answers every command with its arguments, and stops a script at its hundredth turn.
#[derive(Default)]
struct Echo {
    turns: usize,
}

impl Host for Echo {
    fn call(&mut self, args: &[&[u8]], _: bool, reply: &mut Reply) {
        reply.bulk_array(args);
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Result<bool, &'static str> {
        Ok(true)
    }

    fn log(&mut self, _: u8, _: &[u8]) {}

    fn should_stop(&mut self) -> bool {
        self.turns += 1;
        self.turns >= 100
    }
}

fn run(script: &Script, args: &[&[u8]]) -> String {
    let mut reply = Reply::default();
    script.run(&mut Echo::default(), &[], args, &mut reply);
    let (frame, len) = Frame::parse(&reply.bytes).unwrap();
    assert_eq!(len, reply.bytes.len(), "one reply");
    format!("{frame:?}")
}

struct Engine {
    memory: Memory,
    scripts: Scripts,
}

impl Engine {
    fn new() -> Self {
        let memory = Memory::default();
        memory.set_limit(8 << 20);
        Self { scripts: Scripts::new(&memory), memory }
    }

    fn eval_with(&mut self, body: &str, args: &[&[u8]]) -> String {
        self.scripts
            .load(body.as_bytes(), false)
            .map_or_else(|error| format!("-{error}"), |script| run(&script, args))
    }

    fn eval(&mut self, body: &str) -> String {
        self.eval_with(body, &[])
    }

    /// The script fails for this reason, and the next one runs as usual.
    #[track_caller]
    fn assert_fails(&mut self, body: &str, reason: &str) {
        let reply = self.eval(body);
        assert!(reply.starts_with("-ERR") && reply.contains(reason), "{body}: {reply}");
        assert_eq!(self.eval("return redis.call(('a'):upper(), 1.5)"), r#"["A", "1.5"]"#, "after {body}");
    }
}
