//! MULTI, EXEC and WATCH.

use pcache_testkit::wait_until;

use crate::on_both;

#[test]
fn a_refused_command_aborts_a_transaction_but_a_failed_one_does_not() {
    on_both(&[], |server| {
        server.client().check(
            r#"
            exec => -ERR EXEC without MULTI
            multi => +OK
            multi => -ERR MULTI calls can not be nested
            watch k => -ERR WATCH inside MULTI is not allowed
            set k text => +QUEUED
            incr k => +QUEUED
            blpop missing 0 => +QUEUED
            select 1 => +QUEUED
            exec => [+OK, -ERR value is not an integer or out of range, *nil, +OK]
            multi => +OK
            set k v => +QUEUED
            get => -ERR wrong number of arguments for 'get' command
            exec => -EXECABORT Transaction discarded because of previous errors.
            get k => nil
            "#,
        );
    });
}

#[test]
fn a_watch_breaks_on_every_kind_of_change_and_on_nothing_else() {
    on_both(&[], |server| {
        let (mut watcher, mut other) = (server.client(), server.client());
        for (change, expected) in [
            ("set k 1", "*nil"),
            ("del k", "*nil"),
            ("pexpire k 100000", "*nil"),
            ("rename k elsewhere", "*nil"),
            ("flushall", "*nil"),
            ("swapdb 0 1", "*nil"),
            ("get k", "[]"),
            ("set k 2 nx", "[]"),
            ("set unrelated 1", "[]"),
        ] {
            watcher.check("set k 1 => +OK\n watch k => +OK");
            other.run(change);
            watcher.check("multi => +OK");
            assert_eq!(watcher.run("exec"), expected, "{change}");
        }
    });
}

#[test]
fn a_watched_key_that_expires_unseen_breaks_the_watch() {
    on_both(&[], |server| {
        let mut client = server.client();
        client.check("debug set-active-expire 0 => +OK");
        let replies = client.pipeline([&["SET", "k", "v", "PX", "300"][..], &["WATCH", "k"]]);
        assert_eq!(format!("{replies:?}"), "[+OK, +OK]");
        // KEYS leaves an expired key where it is.
        wait_until("it has expired", || client.run("keys k") == "[]");
        client.check("multi => +OK\n exec => *nil");
    });
}

#[test]
fn exec_is_refused_whole_when_memory_is_full() {
    on_both(&[], |server| {
        let mut client = server.client();
        client.check("multi => +OK\n set k v => +QUEUED");
        server.client().check("config set maxmemory 1 => +OK");
        client.check("exec => -EXECABORT Transaction discarded because of: OOM…\n get k => nil");
    });
}
