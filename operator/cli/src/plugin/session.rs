//! A connection to one server, through `kubectl exec` and `pcache relay` in its pod. The password stays there.

use std::io::{Read, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use pcache_api::names::SERVER_CONTAINER;
use pcache_protocol::{Frame, FrameError, encode_request};

use super::kubectl::{self, Kubectl};
use super::pod::Pod;
use super::resource;

/// How many pieces of a reply may wait to be read.
const BACKLOG: usize = 1024;

pub struct Session {
    kubectl: Child,
    received: Receiver<Vec<u8>>,
    unread: Vec<u8>,
    patience: Duration,
}

impl Session {
    /// A reply fails if nothing of it comes for as long as `patience`.
    pub fn open(kubectl: &Kubectl, pod: &Pod, patience: Duration) -> anyhow::Result<Self> {
        ensure!(pod.is_running(), "the server is not running");
        let mut command = kubectl.within(resource::namespace(&pod.metadata)).command();
        command.args(["exec", "--stdin", pod.name(), "--container", SERVER_CONTAINER, "--"]);
        command.args(relay_command(pod).context("the pod was not made by a release that this plugin knows")?);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut kubectl = command.spawn().context(kubectl::NOT_STARTED)?;
        let (mut output, (sender, received)) =
            (kubectl.stdout.take().expect("it is piped"), sync_channel(BACKLOG));
        std::thread::spawn(move || {
            let mut chunk = [0; 64 * 1024];
            while let Ok(count @ 1..) = output.read(&mut chunk)
                && sender.send(chunk[..count].to_vec()).is_ok()
            {}
        });
        Ok(Self { kubectl, received, unread: Vec::new(), patience })
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> anyhow::Result<Frame> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        // If kubectl has ended, reading finds out why.
        let _ = self.kubectl.stdin.as_mut().expect("it is piped").write_all(&request);
        self.read()
    }

    pub fn read(&mut self) -> anyhow::Result<Frame> {
        loop {
            match Frame::parse(&self.unread) {
                Ok((frame, length)) => {
                    self.unread.drain(..length);
                    return Ok(frame);
                }
                Err(FrameError::Incomplete) => {}
                Err(error) => return Err(error.into()),
            }
            match self.received.recv_timeout(self.patience) {
                Ok(bytes) => self.unread.extend(bytes),
                Err(RecvTimeoutError::Timeout) => bail!("no answer within {:?}", self.patience),
                Err(RecvTimeoutError::Disconnected) => return Err(self.last_words()),
            }
            // Each try parses from the start, so a long reply must not be tried piece by piece.
            self.received.try_iter().take(BACKLOG).for_each(|bytes| self.unread.extend(bytes));
        }
    }

    fn last_words(&mut self) -> anyhow::Error {
        let mut said = Vec::new();
        let _ = self.kubectl.stderr.as_mut().expect("it is piped").read_to_end(&mut said);
        kubectl::complaint(&said).unwrap_or(anyhow!("the connection was closed"))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // The relay ends with its input.
        let _ = self.kubectl.kill();
        let _ = self.kubectl.wait();
    }
}

/// The startup probe is `pcache ping` with the flags that sign in to this pod's server.
fn relay_command(pod: &Pod) -> Option<Vec<&str>> {
    let probe = pod.container()["startupProbe"]["exec"]["command"].as_array()?;
    let mut words: Vec<_> = probe.iter().filter_map(|word| word.as_str()).collect();
    *words.get_mut(1).filter(|subcommand| **subcommand == "ping")? = "relay";
    Some(words)
}
