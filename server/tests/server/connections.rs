//! The protocol, and the commands about a connection.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use pcache_testkit::{Client, Server, Signal, free_port, wait_until};
use rustix::process::{Pid, kill_process};

use crate::{PROGRAM, on_both, start};

#[test]
fn mistakes_get_the_errors_that_clients_know() {
    on_both(&[], |server| {
        server.client().check(
            r#"
            nope a "b\r\n" => -ERR unknown command 'nope', with args beginning with: 'a' 'b  '…
            get => -ERR wrong number of arguments for 'get' command
            config => -ERR wrong number of arguments for 'config' command
            config nope => -ERR unknown subcommand 'nope'. Try CONFIG HELP.
            config get => -ERR wrong number of arguments for 'config|get' command
            config set maxmemory 1mb nope 1 => -ERR Unknown option or number of arguments for CONFIG SET - 'nope'
            config get maxmemory => ["maxmemory", "0"]
            select 16 => -ERR DB index is out of range
            hello 4 => -NOPROTO unsupported protocol version
            client setname "a b" => -ERR Client names cannot contain spaces, newlines or special characters.
            cluster info => -ERR This instance has cluster support disabled
            module list => []
            auth x => -ERR AUTH <password> called without any password configured…
            "#,
        );
    });
}

#[test]
fn a_password_guards_everything_but_the_greeting() {
    on_both(&["--requirepass", "s3cret"], |server| {
        server.client().check(
            r#"
            get k => -NOAUTH Authentication required.
            hello 3 => -NOAUTH HELLO must be called with the client already authenticated…
            auth wrong => -WRONGPASS invalid username-password pair or user is disabled.
            hello 3 auth default s3cret setname me => {"server": "redis"…
            client getname => "me"
            config get databases => {"databases": "16"}
            reset => +RESET
            get k => -NOAUTH Authentication required.
            auth s3cret => +OK
            config get databases => ["databases", "16"]
            "#,
        );
    });
}

#[test]
fn inline_and_split_requests_are_answered_even_after_a_half_close() {
    on_both(&[], |server| {
        let mut client = server.client();
        for byte in b"set k \"a b\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n" {
            client.stream.write_all(&[*byte]).unwrap();
        }
        client.stream.shutdown(Shutdown::Write).unwrap();
        client.check("=> +OK\n => \"a b\"");
        assert!(client.is_closed());
    });
}

#[test]
fn a_long_pipeline_with_large_values_is_answered_in_order() {
    let server = start(&[]);
    let values: Vec<String> = (0..300).map(|n| n.to_string().repeat(n * n / 2)).collect();
    let requests = values.iter().flat_map(|value| [vec!["SET", "k", value], vec!["GET", "k"]]);
    let replies = server.client().pipeline(requests);
    for (value, reply) in values.iter().zip(replies.iter().skip(1).step_by(2)) {
        assert!(*reply == pcache_testkit::Frame::Bulk(value.clone().into()));
    }
}

#[test]
fn databases_are_apart_and_can_be_swapped_and_flushed() {
    on_both(&[], |server| {
        server.client().check(
            r#"
            set k zero => +OK
            select 1 => +OK
            set k one => +OK
            swapdb 0 1 => +OK
            get k => "zero"
            flushdb async => +OK
            dbsize => :0
            select 0 => +OK
            get k => "one"
            flushall nope => -ERR syntax error
            flushall => +OK
            randomkey => nil
            "#,
        );
    });
}

#[test]
fn replies_can_be_skipped() {
    on_both(&[], |server| {
        server.client().check(
            "client reply skip =>\n incr n =>\n incr n => :2\n client reply off =>\n incr n =>\n client reply on => +OK\n incr n => :4",
        );
    });
}

#[test]
fn one_client_can_list_pause_and_kill_another() {
    on_both(&[], |server| {
        let (mut admin, mut other) = (server.client(), server.client());
        other.check("client setname other => +OK\n select 2 => +OK");
        let id = other.run("client id").replace(':', "");
        let line = admin.text(&format!("client list id {id}"));
        assert!(line.contains(" name=other ") && line.contains(" db=2 "), "{line}");

        admin.check("client pause 600000 write => +OK");
        other.check("set k v =>");
        admin.wait_for_info("blocked_clients:1");
        admin.check("select 2 => +OK\n get k => nil\n client unpause => +OK");
        other.check("=> +OK");

        admin.check(&format!("client kill id {id} => :1"));
        assert!(other.is_closed());
    });
}

#[test]
fn keys_expire_without_being_read() {
    let server = start(&[]);
    let mut client = server.client();
    client.pipeline(
        (0..5_000).map(|n| ["SET".into(), n.to_string(), "v".into(), "PX".into(), (1 + n % 50).to_string()]),
    );
    client.check("set lasting v ex 1000 => +OK");
    client.wait_for_info("expired_keys:5000");
    client.check("dbsize => :1");
}

#[test]
fn hash_fields_expire_without_being_read() {
    let server = start(&[]);
    let mut client = server.client();
    client.check("hset h lasting v => :1");
    let expiring = |key: &str, n: usize| {
        ["HSETEX", key, "PX", "50", "FIELDS", "1", &n.to_string(), "v"].map(String::from)
    };
    client.pipeline((0..1_000).flat_map(|n| [expiring("h", n), expiring("other", n)]));
    client.wait_for_info("expired_subkeys:2000");
    client.check("dbsize => :1\n hkeys h => [\"lasting\"]");
}

#[test]
fn the_port_changes_live_and_a_taken_one_changes_nothing() {
    let (server, other) = (start(&[]), start(&[]));
    let mut client = server.client();
    client.check(&format!(
        "config set hz 20 port {} => -ERR CONFIG SET failed (possibly related to argument 'port')…",
        other.port
    ));
    server.client().check(r#"config get hz => ["hz", "10"]"#);
    let port = free_port();
    client.check(&format!("config set port {port} => +OK"));
    Client::connect(port).unwrap().check("ping => +PONG");
    assert!(Client::connect(server.port).is_err());
}

#[test]
fn a_daemon_has_a_pid_file_a_log_file_and_a_unix_socket() {
    let settings = "--daemonize yes --pidfile pid --logfile log --unixsocket socket --unixsocketperm 700";
    let mut server = Server::new(PROGRAM, &Vec::from_iter(settings.split(' ')));
    server.spawn();
    assert!(server.wait().success());
    let log = || std::fs::read_to_string(server.file("log")).unwrap();
    wait_until("it is ready", || log().contains("Ready to accept connections"));
    let pid = std::fs::read_to_string(server.file("pid")).unwrap().trim().parse().unwrap();

    let mode = std::fs::metadata(server.file("socket")).unwrap().permissions().mode();
    let (mut socket, mut reply) = (UnixStream::connect(server.file("socket")).unwrap(), String::new());
    socket.write_all(b"PING\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut reply).unwrap();
    kill_process(Pid::from_raw(pid).unwrap(), Signal::TERM).unwrap();

    assert_eq!((mode & 0o777, reply.as_str()), (0o700, "+PONG\r\n+OK\r\n"));
    wait_until("it has cleaned up", || !server.file("pid").exists() && !server.file("socket").exists());
}

#[test]
fn a_renamed_command_has_only_its_new_name() {
    let server = start(&["--rename-command", "flushall", "", "--rename-command", "set", "put"]);
    server
        .client()
        .check("flushall => -ERR unknown command…\n set k v => -ERR unknown command…\n PUT k v => +OK");
}
