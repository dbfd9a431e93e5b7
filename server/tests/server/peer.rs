//! Sends the same requests to us and to a real server.

use std::collections::BTreeSet;

use pcache_testkit::{Client, Frame, Server};

/// Each request must get the same reply from both, in RESP2 and again in RESP3.
#[track_caller]
pub fn assert_same_replies(start_peer: fn(&[&str]) -> Server, requests: &[Vec<Vec<u8>>]) {
    let mut differences = String::new();
    for hello in ["HELLO 2", "HELLO 3"] {
        let servers = [crate::start(&[]), start_peer(&[])];
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(|client| _ = client.run(hello));
        for request in requests {
            let [ours, theirs] = clients.each_mut().map(|client| client.call(request));
            if ours != theirs {
                let request = String::from_utf8_lossy(&request.join(&b' ')).into_owned();
                differences += &format!("{hello}: {request}\n  ours:   {ours:?}\n  theirs: {theirs:?}\n");
            }
        }
    }
    assert!(differences.is_empty(), "\n{differences}");
}

/// The reply of a command that lists names.
pub fn names(client: &mut Client, line: &str) -> BTreeSet<String> {
    client.send(line);
    let Ok(Frame::Array(names)) = client.try_read() else { panic!("{line} gives a list") };
    names.iter().map(|name| format!("{name:?}").replace('"', "")).collect()
}

fn nonblank(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty())
}

/// A request for each line of quoted words.
pub fn requests(text: &str) -> Vec<Vec<Vec<u8>>> {
    nonblank(text).map(|line| pcache_protocol::split_line(line.as_bytes()).unwrap()).collect()
}

/// An EVAL for each line of Lua, with `k` as its key and `a` and `7` as its arguments.
pub fn evals(text: &str) -> Vec<Vec<Vec<u8>>> {
    nonblank(text).map(|body| ["EVAL", body, "1", "k", "a", "7"].map(Vec::from).into()).collect()
}
