//! What clients are sent unasked: pub/sub, keyspace notifications and invalidations.

use crate::on_both;

#[test]
fn messages_reach_channels_patterns_and_shards() {
    on_both(&[], |server| {
        let (mut listener, mut sender) = (server.client(), server.client());
        listener.check(
            r#"
            subscribe news => ["subscribe", "news", :1]
            psubscribe n* => ["psubscribe", "n*", :2]
            ssubscribe news => ["ssubscribe", "news", :1]
            get k => -ERR Can't execute 'get': only (P|S)SUBSCRIBE…
            ping => ["pong", ""]
            "#,
        );
        sender.check(
            r#"
            publish news a => :2
            spublish news b => :1
            pubsub channels => ["news"]
            pubsub numsub news none => ["news", :1, "none", :0]
            pubsub numpat => :1
            "#,
        );
        listener.check(
            r#"
            => ["message", "news", "a"]
            => ["pmessage", "n*", "news", "a"]
            => ["smessage", "news", "b"]
            unsubscribe => ["unsubscribe", "news", :1]
            unsubscribe => ["unsubscribe", nil, :1]
            reset => +RESET
            publish news c => :0
            "#,
        );
    });
}

#[test]
fn a_resp3_subscriber_can_run_commands() {
    on_both(&[], |server| {
        let mut listener = server.client();
        listener.check("hello 3 => {…\n subscribe c => >[\"subscribe\", \"c\", :1]\n get k => nil");
        server.client().check("publish c m => :1");
        listener.check(r#"=> >["message", "c", "m"]"#);
    });
}

#[test]
fn keyspace_notifications_follow_the_setting() {
    on_both(&["--notify-keyspace-events", "KEx$"], |server| {
        let mut listener = server.client();
        listener.check("psubscribe __key* => [\"psubscribe\"…");
        server.client().check("select 2 => +OK\n rpush ignored a => :1\n set k v px 1 => +OK");
        listener.check(
            r#"
            => ["pmessage", "__key*", "__keyspace@2__:k", "set"]
            => ["pmessage", "__key*", "__keyevent@2__:set", "k"]
            => ["pmessage", "__key*", "__keyspace@2__:k", "expired"]
            => ["pmessage", "__key*", "__keyevent@2__:expired", "k"]
            "#,
        );
    });
}

#[test]
fn a_reader_is_told_once_that_its_key_changed() {
    on_both(&[], |server| {
        let (mut reader, mut writer) = (server.client(), server.client());
        reader.check(
            "hello 3 => {…\n client tracking on noloop => +OK\n mget a own => [nil, nil]\n set own 1 => +OK",
        );
        writer.check("set unread 1 => +OK\n set a 1 => +OK\n set a 2 => +OK\n flushall => +OK");
        reader.check("=> >[\"invalidate\", [\"a\"]]\n => >[\"invalidate\", nil]\n ping => +PONG");
    });
}

#[test]
fn opting_in_tracks_only_the_next_command() {
    on_both(&[], |server| {
        let mut reader = server.client();
        reader.check(
            r#"
            hello 3 => {…
            client tracking on optin => +OK
            client caching no => -ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.
            client caching yes => +OK
            get wanted => nil
            get other => nil
            client trackinginfo => {"flags": ~["on", "optin"], "redirect": :0, "prefixes": []}
            "#,
        );
        server.client().check("mset other 1 wanted 1 => +OK");
        reader.check(r#"=> >["invalidate", ["wanted"]]"#);
    });
}

#[test]
fn broadcasts_can_be_redirected_to_a_resp2_subscriber() {
    on_both(&[], |server| {
        let (mut listener, mut client) = (server.client(), server.client());
        let id = listener.run("client id").replace(':', "");
        listener.check("subscribe __redis__:invalidate => [\"subscribe\"…");
        client.check(&format!(
            "client tracking on bcast prefix a prefix ab => -ERR Prefix 'a' overlaps with another provided prefix 'ab'…
            client tracking on bcast prefix user: redirect {id} => +OK
            mset user:1 a other b user:2 c => +OK"
        ));
        listener.check(r#"=> ["message", "__redis__:invalidate", ["user:1", "user:2"]]"#);
    });
}

#[test]
fn a_full_tracking_table_invalidates_what_it_forgets() {
    on_both(&["--tracking-table-max-keys", "1"], |server| {
        let mut reader = server.client();
        reader.check(
            "hello 3 => {…\n client tracking on => +OK\n mget a b => [nil, nil]\n => >[\"invalidate\"…",
        );
    });
}
