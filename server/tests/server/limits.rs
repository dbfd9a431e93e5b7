//! Input past a stated limit is refused at once, and costs other clients nothing.

use std::io::Write;

use crate::{on_both, start};

#[test]
fn a_malformed_or_oversized_request_ends_only_its_connection() {
    on_both(&["--proto-max-bulk-len", "1mb"], |server| {
        for (request, error) in [
            ("*2\r\n$3\r\nGET\r\n$1048577\r\n", "invalid bulk length"),
            ("*x\r\n", "invalid multibulk length"),
            ("*1\r\n+PING\r\n", "expected '$', got '+'"),
            ("get \"k\r\n", "unbalanced quotes in request"),
        ] {
            let mut client = server.client();
            client.stream.write_all(format!("PING\r\n{request}").as_bytes()).unwrap();
            client.check(&format!("=> +PONG\n => -ERR Protocol error: {error}"));
            assert!(client.is_closed());
        }
    });
}

#[test]
fn requests_before_auth_must_be_small() {
    on_both(&["--requirepass", "p"], |server| {
        let mut stranger = server.client();
        stranger.stream.write_all(b"*2\r\n$4\r\nAUTH\r\n$20000\r\n").unwrap();
        stranger.check("=> -ERR Protocol error: unauthenticated bulk length");
        let replies = server.client().pipeline([&["AUTH", "p"][..], &["SET", "k", &"v".repeat(20_000)]]);
        assert_eq!(format!("{replies:?}"), "[+OK, +OK]");
    });
}

#[test]
fn http_is_not_taken_for_commands() {
    on_both(&[], |server| {
        let mut browser = server.client();
        browser.stream.write_all(b"POST / HTTP/1.1\r\nHost: cache\r\n\r\nSET k v\r\n").unwrap();
        assert!(browser.is_closed());
        server.client().check("get k => nil");
    });
}

#[test]
fn clients_beyond_maxclients_are_turned_away() {
    let server = start(&[]);
    let mut client = server.client();
    client.check("config set maxclients 1 => +OK");
    server.client().check("=> -ERR max number of clients reached");
    assert_eq!(client.info_number("rejected_connections"), 1);
}

#[test]
fn a_client_whose_request_passes_the_query_buffer_limit_is_closed() {
    let server = start(&["--client-query-buffer-limit", "1mb"]);
    let mut client = server.client();
    let _ = client.try_send(&["SET", "k", &"v".repeat(4 << 20)]);
    assert!(client.is_closed());
    server.client().wait_for_info("client_query_buffer_limit_disconnections:1");
    server.client().check("exists k => :0");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed() {
    let server = start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut listener, mut sender) = (server.client(), server.client());
    listener.check("subscribe c => [\"subscribe\"…");
    let publish = format!("publish c {}", "m".repeat(100_000));
    assert!((0..1_000).any(|_| sender.run(&publish) == ":0"));
    assert_eq!(sender.info_number("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn an_idle_client_times_out_but_a_waiting_one_does_not() {
    let server = start(&["--timeout", "1"]);
    let mut waiter = server.client();
    waiter.send("blpop q 0");
    assert!(server.client().is_closed());
    server.client().check("rpush q a => :1");
    waiter.check(r#"=> ["q", "a"]"#);
}

#[test]
fn a_pathological_glob_is_answered() {
    let server = start(&[]);
    server.client().check(&format!("set {} v => +OK\n keys {}b => []", "a".repeat(5_000), "a*".repeat(500)));
}
