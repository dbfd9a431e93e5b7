//! Roles, epochs and the lease: one writer at a time, and the right data copied.

use std::fs;
use std::time::Instant;

use pcache_testkit::{Fault, Signal, wait_until};

use super::cache::*;
use super::*;
use crate::start;

#[track_caller]
fn assert_refused_and_closed(server: &Server, line: &str, code: &str) {
    let mut client = server.client();
    client.check(&format!("{line} => -{code} …"));
    assert!(client.is_closed());
}

#[track_caller]
fn wait_for_link_error(replica: &Server, cause: &str) {
    wait_until(cause, || {
        replica.client().info().get("master_link_error").is_some_and(|error| error.contains(cause))
    });
}

#[test]
fn an_instance_does_nothing_until_a_command_names_its_run_and_a_current_epoch() {
    let mut server = instance(&[]);
    assert_refused_and_closed(&server, "SET a 1", "READONLY");
    assert_refused_and_closed(&server, "GET a", "MASTERDOWN");
    server.client().check(
        "PING => +PONG
        REPLICAOF NO ONE => -ERR With fence-cache set, only PCACHE.FENCE changes roles
        PSYNC ? -1 => -FENCED this instance is not the primary
        PCACHE.FENCE PROMOTE 0123 1 0 ASYNC => -FENCED the run id is not this process's",
    );
    assert!(ask(&server, "FOLLOW", r#"1 "a\r\nrole:master" 1 name"#).starts_with("-ERR A host or a name"));
    tell(&server, "STOP", "7");
    server.kill();
    server.start();
    assert_eq!(ask(&server, "PROMOTE", "6 0 ASYNC"), "-FENCED epoch 6 is older than epoch 7");
    tell(&server, "PROMOTE", "7 0 ASYNC");
    server.client().check("SET a 1 => +OK");
    assert!(ask(&start(&[]), "STOP", "1").starts_with("-ERR The fence is off"));
}

#[test]
fn a_lone_instance_needs_no_coordinator_until_it_has_had_peers() {
    let mut server = instance(&["--fence-alone", "yes"]);
    server.client().check("INCR a => :1");
    tell(&server, "PROMOTE", "3 0 ASYNC");
    server.kill();
    server.start();
    server.client().check("INCR a => :2");
    server.client().wait_for_info("fence_role:primary fence_data_epoch:3 repl_backlog_active:0");

    let (mut client, replica) = (server.client(), instance(&[]));
    form(4, "ASYNC", &server, &[&replica]);
    client.check("INCR a => :3");
    assert_converge(&server, &replica);
    server.kill();
    server.start();
    assert_refused_and_closed(&server, "INCR a", "READONLY");
}

#[test]
fn replicas_alone_keep_the_lease_and_so_do_confirmations_alone() {
    let [primary, mut first, mut second] = [(); 3].map(|()| instance(&[]));
    form(1, "ASYNC", &primary, &[&first, &second]);
    let mut client = primary.client();
    let mut write_for_two_leases = |before_each: &dyn Fn()| {
        let until = client.info_number("fence_clock_ms") + 5000;
        wait_until("two leases have passed", || {
            before_each();
            client.check("SET a 1 => +OK");
            client.info_number("fence_clock_ms") > until
        });
    };
    first.kill();
    write_for_two_leases(&|| ());
    second.kill();
    write_for_two_leases(&|| tell(&primary, "CONFIRM", &format!("1 {}", field(&primary, "fence_clock_ms"))));

    let delayed = format!("1 {}", field(&primary, "fence_clock_ms"));
    client.wait_for_info("fence_writable:0");
    wait_until("that reading is a lease old", || {
        client.info_number("fence_clock_ms") > delayed[2..].parse::<u64>().unwrap() + 2500
    });
    tell(&primary, "CONFIRM", &delayed);
    assert_refused_and_closed(&primary, "SET a 2", "NOREPLICAS");
    client.check(r#"GET a => "1""#);
}

#[test]
fn a_cut_off_primary_stops_first_and_rejoins_with_its_diverged_files_set_aside() {
    let [old, first, second] = [(); 3].map(|()| instance(&[]));
    let relay = relay_to(&old);
    tell(&old, "PROMOTE", "1 1 ASYNC");
    [&first, &second].into_iter().for_each(|replica| join(replica, 1, relay.address.port()));
    old.client().wait_for_info("fence_writable:1");
    // Either can then resume from the other's backlog.
    old.client().check("SET ready 1 => +OK\n WAIT 2 0 => :2");
    let (writer, mut subscriber) = (start_counting(&old), old.client());
    subscriber.check("SUBSCRIBE news => […");

    relay.set(Fault::Stall);
    let [new, other] = stop_and_rank(2, [&first, &second]);
    let promoted_at = Instant::now();
    assert_eq!(field(&old, "fence_writable"), "0");
    form(2, "ASYNC", new, &[other]);
    let (acknowledged, last_sent_at) = writer.join().unwrap();
    assert!(last_sent_at < promoted_at);
    assert!(subscriber.is_closed());
    assert!(acknowledged > counter(new), "Async acknowledges until the lease ends");

    relay.set(Fault::None);
    join(&old, 2, new.port);
    assert_converge(new, &old);
    assert_eq!(syncs(new), [1, 1]);
    let kept = Server::redis(&["--appendonly", "yes", "--dir", old.file("diverged").to_str().unwrap()]);
    assert!(counter(&kept) >= acknowledged);
    assert!(!other.file("diverged").exists());
}

#[test]
fn a_write_that_outlasts_the_lease_is_never_acknowledged() {
    let (primary, replica) = (instance(&[]), instance(&[]));
    form(1, "ASYNC", &primary, &[&replica]);
    let mut client = primary.client();
    // The script is admitted under the lease, and the process is frozen before it ends.
    client.send(
        r#"EVAL "redis.call('SET', 'a', 1) redis.log(redis.LOG_WARNING, 'under way')
            local start = redis.call('TIME')[1] while redis.call('TIME')[1] - start < 4 do end return 1" 0"#,
    );
    wait_until("the script runs", || primary.log().contains("under way"));
    primary.signal(Signal::STOP);
    stop_and_rank(2, [&replica]);
    primary.signal(Signal::CONT);
    assert!(client.try_read().is_err());
    primary.client().check(r#"GET a => "1""#);
}

#[test]
fn a_switchover_loses_nothing_and_needs_no_full_sync() {
    let [old, new, other] = [(); 3].map(|()| instance(&[]));
    form(1, "ASYNC", &old, &[&new, &other]);
    let (writer, mut idle) = (start_counting(&old), old.client());
    idle.check("PING => +PONG");
    tell(&old, "STOP", "2");
    let (acknowledged, _) = writer.join().unwrap();
    assert!(idle.is_closed());
    assert_refused_and_closed(&old, "INCR counter", "READONLY");
    wait_until("the replicas have everything", || [&new, &other].map(position) == [position(&old); 2]);
    form(2, "ASYNC", &new, &[&old, &other]);
    assert!(counter(&new) >= acknowledged);
    new.client().check("SET a 1 => +OK\n WAIT 2 0 => :2");
    assert_eq!(syncs(&new), [0, 2]);
}

#[test]
fn a_replica_copies_only_a_current_primary_of_its_own_cache() {
    let (primary, replica) = (instance(&[]), instance(&[]));
    form(5, "ASYNC", &primary, &[&replica]);
    primary.client().check("SET a 1 => +OK\n WAIT 1 0 => :1");
    let strangers = [
        (instance(&[]), "not the primary of a cache"),
        (instance(&["--fence-alone", "yes"]), "epoch 0 is older than epoch 5"),
        (
            start(&["--fence-cache", "shop/users", "--fence-alone", "yes"]),
            "belongs to the cache 'shop/users'",
        ),
        (Server::redis(&[]), "not a fenced primary"),
    ];
    for (stranger, cause) in &strangers {
        point(&replica, 5, stranger.port);
        wait_for_link_error(&replica, cause);
        assert_eq!(syncs(stranger), [0, 0]);
    }
    replica.client().check(r#"GET a => "1""#);
}

#[test]
fn a_primary_that_returns_empty_is_not_copied_and_rejoins_as_a_replica() {
    let (mut old, new) = (instance(&[]), instance(&[]));
    form(1, "ASYNC", &old, &[&new]);
    old.client().check("SET a 1 => +OK\n WAIT 1 0 => :1");
    old.kill();
    fs::remove_dir_all(old.dir()).and_then(|()| fs::create_dir(old.dir())).unwrap();
    old.start();
    wait_for_link_error(&new, "not the primary of a cache");
    assert!(position(&old) < position(&new));
    form(2, "ASYNC", &new, &[&old]);
    old.client().check(r#"GET a => "1""#);
}

#[test]
fn after_all_are_killed_the_position_ranks_them_by_what_they_hold() {
    for args in [&[][..], &["--appendonly", "no", "--save", "3600 1"]] {
        let mut all = [(); 3].map(|()| instance(args));
        let save_and_kill = |server: &mut Server| {
            server.client().wait_for_info("rdb_bgsave_in_progress:0");
            server.client().check("SAVE => +OK");
            server.kill();
        };
        form(1, "ASYNC", &all[0], &[&all[1], &all[2]]);
        all[0].client().check("INCR counter => :1\n WAIT 2 0 => :2");
        all[1..].iter().for_each(|replica| tell(replica, "STOP", "2"));
        // The old primary's offset runs far ahead, in an older epoch.
        tell(&all[0], "CONFIRM", &format!("1 {}", field(&all[0], "fence_clock_ms")));
        all[0].client().call(&["SET", "lost", &"x".repeat(100_000)]);
        save_and_kill(&mut all[0]);
        form(2, "ASYNC", &all[1], &[&all[2]]);
        all[1].client().check("INCR counter => :2\n WAIT 1 0 => :1");
        save_and_kill(&mut all[2]);
        tell(&all[1], "CONFIRM", &format!("2 {}", field(&all[1], "fence_clock_ms")));
        all[1].client().check("INCR counter => :3");
        save_and_kill(&mut all[1]);

        all.iter_mut().for_each(Server::start);
        all.iter().for_each(|server| assert_eq!(field(server, "fence_role"), "none"));
        let [old, best, behind] = all.each_ref().map(position);
        assert!(old < behind && behind < best && old[1] > best[1], "{old:?} {behind:?} {best:?}");
        assert!(ask(&all[1], "PROMOTE", "2 1 ASYNC").starts_with("-FENCED"));
        form(3, "ASYNC", &all[1], &[&all[0], &all[2]]);
        assert_eq!(all.each_ref().map(counter), [3; 3]);
    }
}

#[test]
fn files_of_another_cache_load_but_have_no_position() {
    let mut server = instance(&[]);
    tell(&server, "PROMOTE", "9 0 ASYNC");
    server.client().check("SET a 1 => +OK");
    server.stop();
    server.args[1] = "shop/users".into();
    server.start();
    server.client().wait_for_info("fence_epoch:0 fence_data_epoch:0 db0:keys=1,expires=0,avg_ttl=0");
}

#[test]
fn a_cache_imports_from_redis_and_cuts_over_without_another_full_sync() {
    let redis = Server::redis(&["--repl-diskless-sync-delay", "0"]);
    write_all_types(&mut redis.client(), 1);
    // Redis has no password, so it would fail the import if it were sent the cache's.
    let password = redis.file("password");
    std::fs::write(&password, "inside").unwrap();
    let password = password.to_str().unwrap();
    let all = [(); 2].map(|()| instance(&["--masterauth-file", password]));
    all.iter().for_each(|server| tell(server, "IMPORT", &format!("1 127.0.0.1 {}", redis.port)));
    all.iter().for_each(|server| server.client().wait_for_info("fence_role:importing fence_caught_up:1"));
    write_all_types(&mut redis.client(), 2);
    all.iter().for_each(|server| assert_converge(&redis, server));
    let [first, second] = stop_and_rank(2, all.each_ref());
    first.client().check("ACL SETUSER copier on >inside +@all => +OK");
    second.client().check("CONFIG SET masteruser copier => +OK");
    form(2, "SYNC", first, &[second]);
    write_all_types(&mut first.client(), 3);
    assert_converge(first, second);
    assert_eq!(syncs(first), [0, 1]);
}
