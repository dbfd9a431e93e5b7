//! DUMP, RESTORE and MIGRATE, in both directions.

use std::net::TcpListener;

use pcache_testkit::{Frame, Server};

use super::contents::{Contents, bytes, items};
use super::dataset::{add_field_ttls, add_orphaned_pending, fill, run_all};
use crate::start;

fn copy_keys(from: &Server, to: &Server) {
    let (mut from, mut to) = (from.client(), to.client());
    for db in ["SELECT 0", "SELECT 15"] {
        run_all(&mut from, db);
        run_all(&mut to, db);
        for key in items(from.call(&["KEYS", "*"])).iter().map(bytes) {
            let Frame::Integer(at_ms) = from.call(&[b"PEXPIRETIME", key]) else { panic!("no expiry time") };
            let (at_ms, payload) = (at_ms.max(0).to_string(), from.call(&[b"DUMP", key]));
            let reply = to.call(&[b"RESTORE", key, at_ms.as_bytes(), bytes(&payload), b"ABSTTL"]);
            assert_eq!(reply, Frame::Status(b"OK".into()), "{}", key.escape_ascii());
        }
    }
}

#[test]
fn they_restore_what_we_dump() {
    let ours = start(&[]);
    fill(&mut ours.client());
    add_orphaned_pending(&mut ours.client());
    let expected = Contents::of(&ours).without_libraries();
    let strict = ["--sanitize-dump-payload", "yes"];
    for theirs in [Server::redis(&strict), Server::valkey(&strict)] {
        copy_keys(&ours, &theirs);
        expected.assert_in(&theirs, "restored");
    }
}

#[test]
fn we_restore_what_they_dump() {
    let (redis, valkey) = (Server::redis(&[]), Server::valkey(&[]));
    fill(&mut redis.client());
    fill(&mut valkey.client());
    add_field_ttls(&mut valkey.client());
    for theirs in [redis, valkey] {
        let (first, second) = (start(&[]), start(&[]));
        copy_keys(&theirs, &first);
        copy_keys(&first, &second);
        Contents::of(&theirs).without_libraries().assert_in(&second, &theirs.command[0]);
    }
}

/// Redis and Valkey 9.1 encode a stream value of this length differently, and Valkey refuses Redis's way.
#[test]
fn a_stream_value_of_16378_bytes_is_read_either_way_and_written_as_redis_does() {
    for source in [Server::redis(&[]), Server::valkey(&[])] {
        let (ours, redis) = (start(&[]), Server::redis(&["--sanitize-dump-payload", "yes"]));
        run_all(&mut source.client(), &format!("XADD stream 1-1 field {}", "x".repeat(16_378)));
        copy_keys(&source, &ours);
        copy_keys(&ours, &redis);
        Contents::of(&source).assert_in(&redis, "restored");
    }
}

#[test]
fn migrate_answers_and_moves_keys_as_redis_does() {
    for source in [start(&[]), Server::redis(&[])] {
        let target = Server::redis(&["--requirepass", "secret"]);
        let (mut here, mut there) = (source.client(), target.client());
        run_all(&mut here, "MSET a 1 b 2 c 3 \n RPUSH list x y \n EXPIRE list 5000");
        run_all(&mut there, "AUTH secret \n SELECT 2 \n SET b taken");
        let (migrate, refused) =
            (format!("MIGRATE 127.0.0.1 {}", target.port), "-ERR Target instance replied with error:");
        here.check(&format!(
            r#"{migrate} missing 2 9000 => +NOKEY
               {migrate} a x 9000 => -ERR value is not an integer or out of range
               {migrate} a 2 9000 AUTH2 user => -ERR syntax error
               {migrate} a 2 9000 KEYS b => -ERR When using MIGRATE KEYS option, the key argument must be…
               {migrate} a 2 9000 AUTH wrong => {refused} WRONGPASS…
               {migrate} a 2 9000 COPY AUTH secret => +OK
               {migrate} "" 2 9000 AUTH2 default secret KEYS list b missing c => {refused} BUSYKEY…
               EXISTS list c => :0
               MGET a b => ["1", "2"]
               {migrate} "" 2 9000 REPLACE AUTH secret KEYS a b => +OK
               DBSIZE => :0
               COMMAND GETKEYS MIGRATE host 1 "" 0 0 AUTH KEYS KEYS a b => ["a", "b"]"#
        ));
        there.check(r#"MGET a b c => ["1", "2", "3"]"#);
        assert!(matches!(there.call(&["TTL", "list"]), Frame::Integer(4000..=5000)));
    }
}

#[test]
fn migrate_keeps_a_key_that_the_target_has_not_confirmed() {
    let (ours, target) = (start(&[]), Server::redis(&[]));
    let silent = TcpListener::bind(("127.0.0.1", 0)).unwrap();
    let silent_port = silent.local_addr().unwrap().port();
    ours.client().check(&format!(
        r#"SET key value => +OK
           MIGRATE 127.0.0.1 {silent_port} key 0 50 => -IOERR error or timeout reading to target instance
           MIGRATE 127.0.0.1 70000 key 0 50 => -IOERR error or timeout connecting to the client
           MIGRATE 127.0.0.1 {} key 99 9000 => -ERR Target instance replied with error: ERR DB index…
           GET key => "value""#,
        target.port
    ));
    target.client().check("DBSIZE => :0");
}

#[test]
fn a_migration_survives_a_crash_of_both_servers() {
    let mut servers = [(); 2].map(|()| start(&["--appendonly", "yes"]));
    let migrate = format!("MIGRATE 127.0.0.1 {} moved 0 9000", servers[1].port);
    run_all(&mut servers[0].client(), &format!("MSET moved 1 kept 2 \n {migrate}"));
    for (server, keys) in servers.iter_mut().zip([r#"["kept"]"#, r#"["moved"]"#]) {
        server.kill();
        server.start();
        assert_eq!(server.client().run("KEYS *"), keys);
    }
}
