//! Sync mode: a reply means that the write is on a replica's disk.

use pcache_testkit::{Signal, wait_until};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::cache::*;
use super::*;

#[test]
fn a_reply_waits_for_a_replica_and_reads_do_not() {
    let (primary, replica) = (instance(&[]), instance(&["--appendfsync", "no"]));
    form(1, "SYNC", &primary, &[&replica]);
    let mut writer = primary.client();
    writer.check("INCR counter => :1\n WAITAOF 1 1 1 => [:1, :1]");
    replica.signal(Signal::STOP);
    writer.send("INCR counter");
    wait_until("the write has run", || counter(&primary) == 2);
    writer.stream.set_nonblocking(true).unwrap();
    assert!(writer.stream.peek(&mut [0]).is_err(), "the reply did not wait");
    writer.stream.set_nonblocking(false).unwrap();
    replica.signal(Signal::CONT);
    writer.check("=> :2");

    // Without a replica a confirmation does not help, and the outcome of a write that has run stays open.
    replica.signal(Signal::STOP);
    tell(&primary, "CONFIRM", &format!("1 {}", field(&primary, "fence_clock_ms")));
    assert!(writer.try_call(&["INCR", "counter"]).is_err());
    primary.client().check("INCR counter => -NOREPLICAS …");
    replica.signal(Signal::CONT);
    primary.client().wait_for_info("fence_writable:1");
    primary.client().check("INCR counter => :4");
}

#[test]
fn nothing_is_acknowledged_without_an_aof_on_both_sides() {
    let (primary, replica) = (instance(&[]), instance(&["--appendonly", "no"]));
    form(1, "SYNC", &primary, &[&replica]);
    let mut writer = primary.client();
    writer.send("INCR counter");
    wait_until("the replica has it in memory", || counter(&replica) == 1);
    writer.stream.set_nonblocking(true).unwrap();
    assert!(writer.stream.peek(&mut [0]).is_err(), "the reply did not wait");
    writer.stream.set_nonblocking(false).unwrap();
    replica.client().check("CONFIG SET appendonly yes => +OK");
    writer.check(
        "=> :1\n CONFIG SET appendonly no => +OK\n INCR counter => -NOREPLICAS Sync mode needs the AOF…",
    );
}

#[test]
fn no_acknowledged_write_is_lost_when_everything_is_killed_and_the_primary_stays_away() {
    let mut all = [(); 3].map(|()| instance(&["--auto-aof-rewrite-min-size", "2kb"]));
    form(1, "SYNC", &all[0], &[&all[1], &all[2]]);
    for epoch in 2..8 {
        let writer = start_counting(&all[0]);
        // One replica falls behind, and either may be the one.
        let behind = 1 + epoch as usize % 2;
        all[behind].signal(Signal::STOP);
        let seen = counter(&all[0]);
        wait_until("writes go on", || counter(&all[0]) > seen + 20);
        all.iter_mut().rev().for_each(Server::kill);
        let (acknowledged, _) = writer.join().unwrap();
        all.iter_mut().for_each(Server::start);

        let best = if position(&all[1]) >= position(&all[2]) { 1 } else { 2 };
        all.swap(0, best);
        form(epoch, "SYNC", &all[0], &[&all[1], &all[2]]);
        assert!(counter(&all[0]) >= acknowledged);
        all[1..].iter().for_each(|replica| assert_converge(&all[0], replica));
    }
}

#[test]
fn a_primary_that_cannot_write_its_aof_says_so_and_can_hand_over() {
    let (primary, replica) = (instance(&[]), instance(&[]));
    form(1, "SYNC", &primary, &[&replica]);
    assert_eq!(field(&primary, "fence_disk_failing"), "0");
    let writer = start_counting(&primary);
    let limit = Rlimit { current: Some(1024), maximum: None };
    prlimit(Pid::from_raw(primary.pid().cast_signed()), Resource::Fsize, limit).unwrap();
    primary.client().wait_for_info("fence_disk_failing:1");

    tell(&primary, "STOP", "2");
    wait_until("the replica has the rest", || position(&replica) == position(&primary));
    assert!(counter(&replica) >= writer.join().unwrap().0);
}
