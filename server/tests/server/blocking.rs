//! Commands that wait for a key.

use pcache_testkit::{Client, Server};

use crate::on_both;

/// Clients that have sent these commands, and are blocked in this order.
fn blocked<const N: usize>(server: &Server, commands: [&str; N]) -> [Client; N] {
    let mut count = 0;
    commands.map(|command| {
        let mut client = server.client();
        client.send(command);
        count += 1;
        server.client().wait_for_info(&format!("blocked_clients:{count}"));
        client
    })
}

#[test]
fn waiters_are_served_in_order_and_then_go_on_with_their_pipelines() {
    on_both(&[], |server| {
        let [mut first, mut other_type, mut second, mut third] =
            blocked(server, ["blpop q 0", "bzpopmin q 0", "blpop x q q 0", "brpop q 0"]);
        first.send("ping");
        let mut pusher = server.client();
        pusher.check("rpush q a b => :2\n exists q => :0");
        first.check("=> [\"q\", \"a\"]\n => +PONG");
        second.check(r#"=> ["q", "b"]"#);
        pusher.check("zadd q 1 m => :1\n rpush q c => :1");
        other_type.check(r#"=> ["q", "m", "1"]"#);
        third.check(r#"=> ["q", "c"]"#);
    });
}

#[test]
fn a_waiter_sees_only_what_a_transaction_leaves() {
    on_both(&[], |server| {
        let [mut waiter] = blocked(server, ["blpop q 0"]);
        server
            .client()
            .check("multi => +OK\n rpush q a b => +QUEUED\n lpop q => +QUEUED\n exec => [:2, \"a\"]");
        waiter.check(r#"=> ["q", "b"]"#);
    });
}

#[test]
fn one_waiter_can_feed_the_next_and_so_can_a_swap() {
    on_both(&[], |server| {
        let [mut last, mut mover] = blocked(server, ["blpop second 0", "blmove first second left left 0"]);
        server.client().check("select 1 => +OK\n rpush first a => :1\n swapdb 0 1 => +OK");
        mover.check(r#"=> "a""#);
        last.check(r#"=> ["second", "a"]"#);
    });
}

#[test]
fn a_wait_ends_by_timeout_or_on_request() {
    on_both(&[], |server| {
        let (mut client, mut admin) = (server.client(), server.client());
        let id = client.run("client id").replace(':', "");
        client.check("blpop q 0.01 => *nil\n blpop q 0 =>");
        admin.wait_for_info("blocked_clients:1");
        admin.check(&format!("client unblock {id} error => :1\n client unblock {id} => :0"));
        client.check("=> -UNBLOCKED client unblocked via CLIENT UNBLOCK");
    });
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    on_both(&[], |server| {
        drop(blocked(server, ["blpop q 0"]));
        let mut client = server.client();
        client.wait_for_info("blocked_clients:0");
        client.check("rpush q a => :1\n llen q => :1");
    });
}

#[test]
fn every_reader_gets_a_new_entry_but_only_one_consumer_of_a_group() {
    on_both(&[], |server| {
        let mut writer = server.client();
        writer.check("xadd s 1 a 1 => \"1-0\"\n xgroup create s g $ => +OK");
        let (alone, as_c, as_d) = (
            "xread block 0 streams other s $ $",
            "xreadgroup group g c block 0 streams s >",
            "xreadgroup group g d block 0 streams s >",
        );
        let [first, c, mut d, second] = blocked(server, [alone, as_c, as_d, alone]);
        writer.check("xadd s 2 a 2 => \"2-0\"\n xadd s 3 a 3 => \"3-0\"");
        for mut reader in [first, c, second] {
            reader.check(r#"=> [["s", [["2-0", ["a", "2"]]]]]"#);
        }
        d.check(r#"=> [["s", [["3-0", ["a", "3"]]]]]"#);
        writer.check(r#"xpending s g => [:2, "2-0", "3-0", [["c", "1"], ["d", "1"]]]"#);
    });
}

/// Redis 7.0 words these errors differently, so the peer is Valkey.
#[test]
fn a_consumer_is_told_when_its_group_goes_but_a_reader_waits_on() {
    for server in [Server::valkey(&[]), crate::start(&[])] {
        let mut writer = server.client();
        let removals = [
            ("xgroup destroy s g", "NOGROUP"),
            ("del s", "NOGROUP"),
            ("flushall", "NOGROUP"),
            ("set s 1", "WRONGTYPE"),
        ];
        for (removal, error) in removals {
            writer.check("xgroup create s g $ mkstream => +OK");
            let [mut reader, mut consumer] =
                blocked(&server, ["xread block 0 streams s $", "xreadgroup group g c block 0 streams s >"]);
            writer.run(removal);
            consumer.check(&format!("=> -{error}…"));
            writer.run("del s");
            writer.check("xadd s 1 a 1 => \"1-0\"\n del s => :1");
            reader.check(r#"=> [["s", [["1-0", ["a", "1"]]]]]"#);
        }
    }
}

#[test]
fn a_muted_client_gets_no_reply_when_its_wait_ends() {
    on_both(&[], |server| {
        let (mut muted, mut other) = (server.client(), server.client());
        for line in ["client reply off", "blpop q 0", "blpop q 0.01", "client reply on"] {
            muted.send(line);
        }
        other.wait_for_info("blocked_clients:1");
        other.check("rpush q a => :1");
        muted.check("=> +OK");
    });
}
