//! Input past a stated limit is refused at once, and costs other clients nothing.

use std::io::Write;

use pcache_testkit::wait_until;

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
fn maxclients_goes_no_higher_than_the_limit_on_open_files_allows() {
    let mut server = pcache_testkit::Server::new(crate::PROGRAM, &[]);
    server.command.splice(..0, ["sh", "-c", "ulimit -n 1048 && exec \"$@\"", "sh"].map(String::from));
    server.start();
    let mut client = server.client();
    assert_eq!([client.info_number("maxclients"), client.info_number("maxclients_ceiling")], [1000, 1000]);
    assert!(client.run("config set maxclients 1001").ends_with("try with 1000"));
    client.check("config set maxclients 10 => +OK\n config set maxclients 1000 => +OK");
}

#[test]
fn a_full_server_keeps_a_bounded_reserve_for_one_user_and_refuses_the_rest_as_usual() {
    const REFUSAL: &str = "-ERR max number of clients reached";
    let server = start(&["--maxclients-reserve-user", "keeper"]);
    let mut first = server.client();
    first.check(
        "acl setuser keeper on >secret +@all => +OK\n config set requirepass secret maxclients 1 => +OK",
    );
    for request in ["ping", "auth secret", "auth default secret", "hello 3"] {
        let mut ordinary = server.client();
        ordinary.check(&format!("{request} => {REFUSAL}"));
        assert!(ordinary.is_closed());
    }
    server.client().check(&format!("auth keeper wrong => -WRONGPASS…\n ping => {REFUSAL}"));
    server.client().check(&format!("=> {REFUSAL}"));

    // Those that say nothing cannot keep the user out.
    let _silent: Vec<_> = (0..40).map(|_| server.client()).collect();
    let mut keepers = Vec::new();
    for _ in 0..16 {
        let mut keeper = server.client();
        keeper.check("auth keeper secret => +OK\n ping => +PONG");
        keepers.push(keeper);
    }
    server.client().check(&format!("=> {REFUSAL}"));

    // The reserve takes nothing from the others.
    first.check("config set maxclients 2 => +OK");
    server.client().check("auth secret => +OK");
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
    let server = start(&[]);
    let (mut waiter, mut subscriber) = (server.client(), server.client());
    waiter.send("blpop q 0");
    // A subscriber never times out, however slowly this test runs.
    subscriber.check("hello 3 => {…\n subscribe c => >[\"subscribe\"…");
    subscriber.wait_for_info("blocked_clients:1");
    subscriber.check("config set timeout 1 => +OK");
    assert!(server.client().is_closed());
    subscriber.check("rpush q a => :1");
    waiter.check(r#"=> ["q", "a"]"#);
}

#[test]
fn a_pathological_glob_is_answered() {
    let server = start(&[]);
    server.client().check(&format!("set {} v => +OK\n keys {}b => []", "a".repeat(5_000), "a*".repeat(500)));
}

#[test]
fn a_long_inline_request_is_answered_or_refused() {
    on_both(&[], |server| {
        let mut client = server.client();
        client.stream.write_all(format!("STRLEN {}", "k".repeat(40_000)).as_bytes()).unwrap();
        wait_until("the first part is read", || server.client().text("client list").contains("qbuf=40007 "));
        client.stream.write_all(format!("\r\n{}", "k".repeat(66_000)).as_bytes()).unwrap();
        client.check("=> :0\n => -ERR Protocol error: too big inline request");
    });
}

#[test]
fn a_stranger_that_does_not_read_is_closed_before_it_costs_a_key() {
    let server = start(&["--requirepass", "p", "--maxmemory", "20mb", "--maxmemory-policy", "allkeys-lru"]);
    let (mut owner, mut stranger, pings) = (server.client(), server.client(), b"PING\r\n".repeat(10_000));
    owner.check("auth p => +OK\n set k v => +OK");
    assert!((0..1_000).any(|_| stranger.stream.write_all(&pings).is_err()));
    owner.check("exists k => :1");
}

#[test]
fn a_paused_writer_that_hangs_up_is_dropped() {
    on_both(&[], |server| {
        let (mut client, mut writer) = (server.client(), server.client());
        client.check("client pause 600000 write => +OK");
        writer.send("incr n");
        client.wait_for_info("blocked_clients:1");
        drop(writer);
        client.wait_for_info("connected_clients:1");
        client.check("client unpause => +OK\n exists n => :0");
    });
}

#[test]
fn requests_behind_a_flush_run_although_the_client_has_stopped_sending() {
    on_both(&["--save", "3600 1"], |server| {
        let mut client = server.client();
        client.stream.write_all(b"FLUSHALL\r\nSET a 1\r\n").unwrap();
        client.stream.shutdown(std::net::Shutdown::Write).unwrap();
        client.check("=> +OK\n => +OK");
    });
}
