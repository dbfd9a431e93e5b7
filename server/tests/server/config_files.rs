//! Starting from the configuration files that people have.

use pcache_testkit::Server;

use crate::PROGRAM;

fn with_file(contents: impl AsRef<[u8]>, args: &[&str]) -> Server {
    let mut server = Server::new(PROGRAM, args);
    let path = server.file("redis.conf");
    std::fs::write(&path, contents).unwrap();
    server.command.push(path.to_str().unwrap().into());
    server
}

#[test]
fn debians_stock_file_starts_the_server_in_any_encoding() {
    let stock = std::fs::read_to_string("/etc/redis/redis.conf").expect("this test needs root and Redis");
    let windows = format!("\u{feff}{}", stock.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [stock.into_bytes(), windows.into_bytes(), utf16] {
        let mut server = with_file(contents, &["--daemonize", "no", "--logfile", "", "--pidfile", ""]);
        server.start();
        server
            .client()
            .check(r#"CONFIG GET auto-aof-rewrite-min-size => ["auto-aof-rewrite-min-size", "67108864"]"#);
        pcache_testkit::wait_until("the log is written", || server.log().contains("Ready to accept"));
        assert_eq!(server.log().matches("replica-lazy-flush").count(), 1);
    }
}

#[test]
fn every_setting_of_redis_is_known_and_the_defaults_agree() {
    let (ours, redis) = (crate::start(&[]), Server::redis(&[]));
    let settings = |server: &Server| {
        let pcache_testkit::Frame::Array(words) = server.client().call(&["CONFIG", "GET", "*"]) else {
            panic!()
        };
        let pairs =
            words.chunks(2).map(|pair| (format!("{:?}", pair[0]).replace('"', ""), format!("{:?}", pair[1])));
        pairs
            .filter(|(name, _)| name != "port" && name != "dir")
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    let (own, theirs) = (settings(&ours), settings(&redis));
    for (name, value) in &theirs {
        assert_eq!(own.get(name).unwrap_or(value), value, "{name}");
    }
    let mut server =
        with_file(theirs.iter().map(|(name, value)| format!("{name} {value}\n")).collect::<String>(), &[]);
    server.start();
    assert_eq!(settings(&server), own);
}

#[test]
fn a_file_that_cannot_be_followed_stops_the_start() {
    for (contents, reason) in [
        ("\nmaxmemroy 1gb", "redis.conf, line 2: unknown setting 'maxmemroy'; the nearest is 'maxmemory'"),
        ("cluster-enabled yes", "line 1: 'cluster-enabled' is not supported"),
        ("user app on +gte", "user app: Error in ACL SETUSER modifier '+gte'"),
        ("user app on\naclfile users.acl", "keep one of the two"),
    ] {
        let mut server = with_file(contents, &[]);
        assert!(server.try_start().is_err() && server.log().contains(reason), "{}", server.log());
    }
}

#[test]
fn a_rewritten_file_brings_back_settings_and_users_here_and_in_redis() {
    let mut server =
        with_file("# Ours\nHASH-MAX-ZIPLIST-ENTRIES 5\nrename-command FLUSHALL \"\"\nuser old on\n", &[]);
    server.start();
    server.client().check(
        r#"CONFIG SET hash-max-listpack-entries 6 requirepass "a \"b\nport 1" => +OK
        ACL SETUSER app on >pw +get "~a'b" (+set ~c) => +OK
        ACL DELUSER old => :1
        CONFIG REWRITE => +OK"#,
    );
    server.kill();
    assert!(std::fs::read_to_string(server.file("redis.conf")).unwrap().starts_with("# Ours\n"));
    for program in [PROGRAM, "redis-server"] {
        server.command[0] = program.into();
        server.start();
        server.client().check(
            r#"AUTH "a \"b\nport 1" => +OK
            CONFIG GET hash-max-ziplist-entries => ["hash-max-ziplist-entries", "6"]
            ACL USERS => ["app", "default"]
            FLUSHALL => -ERR unknown command…
            AUTH app pw => +OK
            GET "a'b" => nil
            SET c 1 => +OK"#,
        );
        server.kill();
    }
}
