//! Turns the grammar into requests, spoils some of them, and groups them into steps.

use std::collections::BTreeSet;

use super::grammar::{DATABASES, FAMILIES, phrase};
use super::request::Request;
use super::unspecified;
use super::versions::Peer;
use super::words::{Words, is_key};

const BLOCKING: &str = "blpop brpop blmove brpoplpush blmpop bzpopmin bzpopmax bzmpop xread xreadgroup";

pub struct Generator {
    words: Words,
    /// Most requests come from this family, so that its values grow.
    focus: usize,
    last_repeats: usize,
}

/// Splits `text` at each `separator` that is outside brackets.
fn split_outside_brackets(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    text.split(move |letter| {
        depth += i32::from("<[{".contains(letter)) - i32::from(">]}".contains(letter));
        depth == 0 && letter == separator
    })
}

impl Generator {
    pub fn new(mut words: Words) -> Self {
        Self { focus: words.random.usize(..FAMILIES.len()), words, last_repeats: 0 }
    }

    fn expand(&mut self, text: &str, args: &mut Vec<Vec<u8>>) {
        for part in split_outside_brackets(text, ' ').filter(|part| !part.is_empty()) {
            let inside = |opening: usize| &part[opening..part.len() - 1];
            match part.as_bytes() {
                [b'[', ..] if self.words.random.bool() => {}
                [b'[' | b'<', ..] => {
                    let choices: Vec<&str> = split_outside_brackets(inside(1), '|').collect();
                    let choice = self.words.random.choice(choices).unwrap();
                    self.expand(choice, args);
                }
                [b'&', ..] => (0..self.last_repeats).for_each(|_| self.expand(inside(2), args)),
                [first @ (b'{' | b'#'), ..] => {
                    let most = if self.words.one_in(20) { 30 } else { 3 };
                    self.last_repeats = self.words.random.usize(1..=most);
                    if *first == b'#' {
                        args.push(self.last_repeats.to_string().into());
                    }
                    (0..self.last_repeats)
                        .for_each(|_| self.expand(inside(1 + usize::from(*first == b'#')), args));
                }
                [b'$', ..] => match phrase(&part[1..]) {
                    Some(phrase) => self.expand(phrase, args),
                    None => args.push(self.words.word(&part[1..])),
                },
                word => args.push(word.to_vec()),
            }
        }
    }

    /// Makes one mistake after the command's name.
    fn spoil(&mut self, args: &mut Vec<Vec<u8>>) {
        let Some(at) = self.words.random.choice(1..args.len()) else { return args.push(self.words.junk()) };
        let other = self.words.random.usize(1..args.len());
        match self.words.random.u8(..10) {
            0 => _ = args.remove(at),
            1 => args.truncate(at),
            2 => args.insert(at + 1, self.words.junk()),
            3 => args.extend_from_within(at..args.len().min(at + 2)),
            4 => args.swap(at, other),
            5 => args[at].make_ascii_lowercase(),
            _ => args[at] = self.words.junk(),
        }
    }

    /// A request as the grammar has it, even one that must not be run.
    pub fn well_formed(&mut self) -> Request {
        let family = match self.words.random.u16(..1000) {
            0..3 => DATABASES,
            3..600 => FAMILIES[self.focus],
            _ => self.words.random.choice(FAMILIES).unwrap(),
        };
        let line = self.words.random.choice(family.lines().skip(1).collect::<Vec<_>>()).unwrap();
        let mut args = Vec::new();
        self.expand(line, &mut args);
        Request::new(args)
    }

    /// A request whose effect is the same on any correct server, with whatever must go before and after it.
    fn comparable(&mut self, peer: Peer, known: &BTreeSet<String>, is_queued: bool) -> Vec<Request> {
        loop {
            let (mut args, is_spoiled) = (self.well_formed().args, self.words.one_in(7));
            if is_spoiled {
                self.spoil(&mut args);
            }
            let request = Request::new(args);
            let may_wait_long = request.is(BLOCKING) && is_spoiled && !is_queued;
            let is_missing = !known.contains(&request.name) && !request.name.contains('|');
            let is_left_out = unspecified::has_open_effect(&request, is_spoiled) || peer.avoids(&request);
            if !(may_wait_long || is_missing || is_left_out) {
                let before = peer.preparation(&request).into_iter().chain(unspecified::context(&request));
                return before.chain([request]).collect();
            }
        }
    }

    /// Requests that belong together. `known` are the commands that the peer has. SPOP is the last of its step
    /// to touch data.
    pub fn step(&mut self, peer: Peer, known: &BTreeSet<String>) -> Vec<Request> {
        let plain = |line: &str| Request::of(line, &[]);
        let mut step = Vec::new();
        match self.words.random.u8(..200) {
            0..8 => {
                step.push(plain("multi"));
                for _ in 0..self.words.random.u8(1..6) {
                    if !step.iter().any(|request| request.is("spop")) {
                        step.extend(self.comparable(peer, known, true));
                    }
                }
                step.push(plain("exec"));
            }
            // Shows whether the request counts as a change of its first key.
            8..20 => {
                let requests = self.comparable(peer, known, false);
                let key = requests.last().unwrap().args.iter().find(|arg| is_key(arg));
                step.push(Request::of("watch ?", &[key.map_or(b"none", Vec::as_slice)]));
                step.extend(requests);
                step.extend([plain("multi"), plain("exec")]);
            }
            _ => step = self.comparable(peer, known, false),
        }
        step
    }

    /// A request that meets a key whose time has passed but that is still there. The first two steps arrange that,
    /// and the last clears up.
    pub fn steps_with_expiry(&mut self, peer: Peer, known: &BTreeSet<String>) -> [Vec<Request>; 3] {
        loop {
            let requests = self.comparable(peer, known, false);
            let last = requests.last().unwrap();
            let keys: Vec<_> = last.args.iter().filter(|arg| is_key(arg)).collect();
            if let Some(key) = self.words.random.choice(keys).filter(|_| !last.is("spop scan memory|usage")) {
                let doom = vec![Request::of("pexpire ? 1", &[key]), Request::of("debug sleep 0.003", &[])];
                let clear = vec![Request::of("exists ?", &[key])];
                return [doom, requests, clear];
            }
        }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.words.one_in(count)
    }
}
