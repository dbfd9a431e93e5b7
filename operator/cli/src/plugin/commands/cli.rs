//! `kubectl pcache cli`: one command, a script, or a prompt.

use std::ffi::OsString;
use std::io::{self, BufRead, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use pcache_protocol::{Frame, split_line};

use crate::plugin::kubectl::Kubectl;
use crate::plugin::resource;
use crate::plugin::session::Session;
use crate::plugin::terminal::Output;
use crate::plugin::{pod, reply};

/// After these the server goes on sending.
const ENDLESS: [&str; 4] = ["subscribe", "psubscribe", "ssubscribe", "monitor"];

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// Talk to this pod instead of the primary
    #[arg(long)]
    pod: Option<String>,
    /// Such as GET key. Put -- before it if a word looks like a flag
    #[arg(allow_negative_numbers = true)]
    command: Vec<OsString>,
}

pub fn run(args: &Args, kubectl: &Kubectl, output: &Output) -> anyhow::Result<ExitCode> {
    let cache = kubectl.cache(&args.cache)?;
    let Some(name) = args.pod.as_deref().or(resource::primary(&cache)) else {
        bail!("{} has no primary: {}", args.cache, resource::state(cache.conditions()));
    };
    let pods = pod::of_cache(kubectl, &cache)?;
    let pod = pods.iter().find(|pod| pod.name() == name);
    let pod = pod.with_context(|| format!("{} has no pod {name}", args.cache))?;
    // A blocking command may wait for ever.
    let outcome = Session::open(kubectl, pod, Duration::MAX).and_then(|mut session| {
        let words: Vec<_> = args.command.iter().map(|word| word.as_encoded_bytes().to_vec()).collect();
        if words.is_empty() {
            converse(&mut session, name, output)
        } else {
            exchange(&mut session, &words, output)
        }
    });
    match outcome {
        Ok(true) => Ok(ExitCode::SUCCESS),
        Ok(false) => Ok(ExitCode::FAILURE),
        // A reader such as `head` has seen enough. Of a script, though, the later lines have not run.
        Err(error) if is_broken_pipe(&error) && !args.command.is_empty() => Ok(ExitCode::SUCCESS),
        Err(error) => Err(error.context(name.to_owned())),
    }
}

/// Returns false if a script has stopped at an error. Its later lines may rely on the one that failed.
fn converse(session: &mut Session, pod: &str, output: &Output) -> anyhow::Result<bool> {
    let is_person = io::stdin().is_terminal();
    let mut lines = io::stdin().lock().split(b'\n');
    for number in 1.. {
        if is_person {
            eprint!("{pod}> ");
        }
        let Some(line) = lines.next().transpose()? else { break };
        match split_line(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)) {
            Err(error) if is_person => eprintln!("{error}"),
            Err(error) => bail!("line {number}: {error}"),
            Ok(words) if words.is_empty() => {}
            Ok(words) if is_one_of(&words[0], &["quit", "exit"]) => break,
            Ok(words) => {
                let outcome = exchange(session, &words, output);
                if !outcome.with_context(|| format!("stopped at line {number}"))? && !is_person {
                    eprintln!("stopped at line {number}");
                    return Ok(false);
                }
            }
        }
    }
    Ok(true)
}

/// Returns false if the server refused.
fn exchange(session: &mut Session, words: &[Vec<u8>], output: &Output) -> anyhow::Result<bool> {
    let mut frame = session.call(words)?;
    loop {
        let shown = if output.is_json() {
            format!("{}\n", reply::to_json(&frame)).into_bytes()
        } else if io::stdout().is_terminal() {
            (reply::for_terminal(&frame).join("\n") + "\n").into_bytes()
        } else {
            reply::raw(&frame)
        };
        let is_refusal = matches!(frame, Frame::Error(_));
        if is_refusal && !output.is_json() {
            io::stderr().write_all(&shown)?;
        } else {
            io::stdout().write_all(&shown)?;
        }
        if is_refusal || !is_one_of(&words[0], &ENDLESS) {
            return Ok(!is_refusal);
        }
        frame = session.read()?;
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe)
}

fn is_one_of(word: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
}
