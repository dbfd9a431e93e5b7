//! One random sequence, on a fresh pair of servers.

use std::collections::BTreeSet;
use std::time::Instant;

use pcache_testkit::{Client, Frame, Server};

use super::frames::strings;
use super::generate::Generator;
use super::request::Request;
use super::versions::Peer;
use super::words::{WRONG_KEY, Words};
use super::{Tally, contents, unspecified};

const BATCHES: usize = 40;
const STEPS_PER_BATCH: usize = 40;

type Step = Vec<Request>;

/// Small limits make values change their form within a short sequence.
fn settings(peer: Peer, seed: u64) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(!seed);
    let choices: [(&str, &[&str]); 11] = [
        ("hash-max-listpack-entries", &["0", "4", "128"]),
        ("zset-max-listpack-entries", &["0", "4", "128"]),
        ("set-max-intset-entries", &["0", "4", "512"]),
        ("list-max-listpack-size", &["1", "4", "-2"]),
        ("hll-sparse-max-bytes", &["100", "3000"]),
        ("stream-node-max-entries", &["2", "5", "100"]),
        // Entries take fewer bytes here, so this limit would end nodes elsewhere.
        ("stream-node-max-bytes", &["0"]),
        ("maxmemory-policy", &["noeviction", "allkeys-lfu"]),
        ("proto-max-bulk-len", &["1mb"]),
        // Valkey checks many arguments before it looks for the key, so it has other misses.
        ("notify-keyspace-events", if peer == Peer::Redis { &["AEnm"] } else { &["AEn"] }),
        ("hz", &["500"]),
    ];
    choices
        .iter()
        .flat_map(|(name, values)| [format!("--{name}"), random.choice(*values).unwrap().to_string()])
        .collect()
}

/// A server in the C locale, in which SORT ALPHA compares bytes.
pub fn configured(program: &str, settings: &[String]) -> Server {
    let mut server = Server::new("env", &[]);
    server.command.extend(["LC_ALL=C".into(), program.into()]);
    server.args = settings.to_vec();
    server
}

struct Side {
    server: Server,
    client: Client,
    listener: Client,
}

/// The replies to a step, with those inside EXEC in place of each QUEUED, and the events that it caused.
struct Outcome {
    replies: Vec<Frame>,
    events: Vec<String>,
}

impl Side {
    fn start(mut server: Server, uses_resp3: bool) -> Self {
        server.start();
        let (mut client, mut listener) = (server.client(), server.client());
        client.call(&["hello", if uses_resp3 { "3" } else { "2" }]);
        client.check(&format!("debug set-active-expire 0 => +OK\n set {WRONG_KEY} type => +OK"));
        listener.call(&["psubscribe", "*"]);
        Self { server, client, listener }
    }

    fn run(&mut self, steps: &[Step]) -> Vec<Outcome> {
        let end = Request::of("publish end-of-step -", &[]);
        let mut replies =
            self.client.pipeline(steps.iter().flat_map(|step| step.iter().chain([&end]))).into_iter();
        let outcome = |step: &Step| {
            let mut replies: Vec<Frame> = replies.by_ref().take(step.len() + 1).collect();
            replies.pop();
            if let [_, queued @ .., Frame::Array(results)] = &mut replies[..]
                && step[0].is("multi")
                && results.len() == queued.len()
            {
                queued.swap_with_slice(results);
            }
            Outcome { replies, events: std::iter::from_fn(|| self.next_event()).collect() }
        };
        steps.iter().map(outcome).collect()
    }

    fn next_event(&mut self) -> Option<String> {
        let message = strings(&self.listener.try_read().expect("an event or the end of the step"));
        let channel = String::from_utf8_lossy(message[2].strip_prefix(b"__keyevent@")?).replace("__:", " ");
        Some(format!("{channel} {}", message[3].escape_ascii()))
    }
}

pub struct Sequence<'a> {
    peer: Peer,
    ours: Side,
    theirs: Side,
    started_at: Instant,
    history: Vec<Request>,
    tally: &'a mut Tally,
}

/// The first difference, if there is one.
pub fn run(peer: Peer, seed: u64, payloads: &[Vec<u8>], tally: &mut Tally) -> Result<(), String> {
    let (settings, uses_resp3) = (settings(peer, seed), seed % 2 == 1);
    let mut our_server = configured(crate::PROGRAM, &settings);
    our_server.args.extend(contents::aof_settings(peer, seed));
    let ours = Side::start(our_server, uses_resp3);
    let mut theirs = Side::start(configured(peer.program(), &settings), uses_resp3);
    let known: BTreeSet<String> = super::command_names(&mut theirs.client);
    let mut sequence =
        Sequence { peer, ours, theirs, started_at: Instant::now(), history: Vec::new(), tally };
    let mut generator = Generator::new(Words::new(seed, payloads.to_vec()));
    for batch in 0..BATCHES {
        let mut steps = Vec::new();
        for _ in 0..STEPS_PER_BATCH {
            steps.push(generator.step(peer, &known));
            if steps[steps.len() - 1].iter().any(|request| request.is("spop")) {
                sequence.compare(&std::mem::take(&mut steps))?;
            }
        }
        sequence.compare(&steps)?;
        if generator.one_in(4) {
            let [doom, step, clear] = generator.steps_with_expiry(peer, &known);
            // A server whose clock ticks just then deletes the key at once, and there is nothing to meet.
            if sequence.has_same_events(doom) {
                sequence.compare(&[[step, clear].concat()])?;
            } else {
                sequence.has_same_events(clear);
            }
        }
        if batch == BATCHES / 2 && generator.one_in(2) {
            sequence.ours.client.call(&["bgrewriteaof"]);
        }
    }
    let readings = contents::readings(&mut sequence.ours.server.client(), peer);
    sequence.compare(std::slice::from_ref(&readings))?;
    contents::check_restarts(sequence.ours.server, peer, &settings, &readings)
}

impl Sequence<'_> {
    fn has_same_events(&mut self, step: Step) -> bool {
        let [ours, theirs] =
            [&mut self.ours, &mut self.theirs].map(|side| side.run(std::slice::from_ref(&step)));
        self.history.extend(step);
        ours[0].events == theirs[0].events
    }

    fn compare(&mut self, steps: &[Step]) -> Result<(), String> {
        let ours = self.ours.run(steps);
        let translate = |(step, ours): (&Step, &Outcome)| {
            let for_peer = |(request, reply)| match self.peer.is_spared(request, reply) {
                true => Request::of("ping", &[]),
                false => unspecified::for_peer(request, reply),
            };
            step.iter().zip(&ours.replies).map(for_peer).collect()
        };
        let their_steps: Vec<Step> = steps.iter().zip(&ours).map(translate).collect();
        let theirs = self.theirs.run(&their_steps);
        for (step, (mut ours, mut theirs)) in steps.iter().zip(ours.into_iter().zip(theirs)) {
            let mut context = &Frame::Null;
            for (request, (ours, theirs)) in step.iter().zip(ours.replies.iter().zip(&theirs.replies)) {
                self.history.push(request.clone());
                self.tally.count(request, ours);
                if !self.agree(request, [ours, theirs], context) {
                    let shown = if request.is("exec") { step } else { std::slice::from_ref(request) };
                    return Err(self.report(shown, ours, theirs));
                }
                context = ours;
            }
            self.peer.excuse_events(step, &mut ours.events, &mut theirs.events);
            if ours.events != theirs.events {
                return Err(self.report(step, &ours.events, &theirs.events));
            }
        }
        Ok(())
    }

    fn agree(&mut self, request: &Request, replies: [&Frame; 2], context: &Frame) -> bool {
        if replies[0] == replies[1] || self.peer.is_spared(request, replies[0]) {
            return true;
        }
        let [mut ours, mut theirs] = replies.map(Frame::clone);
        self.peer.excuse_reply(request, &mut ours, &mut theirs);
        let skew_ms = self.started_at.elapsed().as_millis() as u64 + 2;
        unspecified::reconcile(request, [&mut ours, &mut theirs], context, skew_ms);
        // Now that the order is the same, doubles stand side by side.
        self.peer.excuse_reply(request, &mut ours, &mut theirs);
        ours == theirs && (!request.is("spop") || self.follow_our_picks(request.arg(1), replies.map(strings)))
    }

    /// Makes the peer's set lose the members that ours lost. False if it did not have them.
    fn follow_our_picks(&mut self, key: &[u8], [ours, theirs]: [Vec<Vec<u8>>; 2]) -> bool {
        let with =
            |line, members: &[Vec<u8>]| Request::new([&Request::of(line, &[key]).args, members].concat());
        let outcome = self.theirs.run(&[vec![with("sadd ?", &theirs), with("srem ?", &ours)]]);
        outcome[0].replies[1] == Frame::Integer(ours.len() as i64)
    }

    fn report(
        &self,
        requests: &[Request],
        ours: &impl std::fmt::Debug,
        theirs: &impl std::fmt::Debug,
    ) -> String {
        let keys: Vec<_> = requests.iter().flat_map(|request| request.args.iter().skip(1).take(2)).collect();
        let is_related =
            |earlier: &&Request| earlier.args.iter().skip(1).take(2).any(|arg| keys.contains(&arg));
        let earlier: Vec<_> = self.history.iter().rev().filter(is_related).take(12).collect();
        let earlier: String = earlier.iter().rev().map(|request| format!("\n    after {request}")).collect();
        let requests: String = requests.iter().map(|request| format!("{request}; ")).collect();
        format!("{requests}\n  ours:   {ours:?}\n  theirs: {theirs:?}{earlier}")
    }
}
