//! ACL users on real connections.

use std::collections::BTreeSet;

use pcache_testkit::{Client, Server};

use crate::peer::{assert_same_replies, names, requests};
use crate::{PROGRAM, start};

fn logged_in(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.check(&format!("ACL SETUSER app reset on >pw {rules} => +OK \n AUTH app pw => +OK"));
    client
}

/// Redis 7.0 words these differently from 7.2, which Valkey follows.
#[test]
fn rules_are_read_and_enforced_as_in_valkey() {
    let lines = r##"
        ACL WHOAMI
        AUTH anything
        ACL SETUSER app +nothing
        ACL SETUSER app +@nothing
        ACL SETUSER app sideways
        ACL SETUSER app %X~a
        ACL SETUSER app allkeys ~a
        ACL SETUSER app allchannels &a
        ACL SETUSER app #abc
        ACL SETUSER app +config|nothing
        ACL SETUSER app +config|get|dir
        ACL SETUSER app -select|0
        ACL SETUSER app (+get ~a
        ACL SETUSER app "(on)"
        ACL SETUSER "a b"
        ACL GETUSER app
        ACL SETUSER app on >pw ~app:* %R~read:* %W~write:* &news.* +@all -@admin -flushall +config|get (+set ~extra)
        ACL USERS
        ACL DRYRUN app get app:1
        ACL DRYRUN app get write:1
        ACL DRYRUN app set write:1 v
        ACL DRYRUN app set write:1 v get
        ACL DRYRUN app copy read:1 write:1
        ACL DRYRUN app rename read:1 write:1
        ACL DRYRUN app zunionstore app:1 2 read:1 other
        ACL DRYRUN app xread streams read:1 other 0 0
        ACL DRYRUN app eval "return 1" 1 read:1
        ACL DRYRUN app sort app:1 store other
        ACL DRYRUN app publish sport goal
        ACL DRYRUN app config set hz 1
        ACL DRYRUN app get
        ACL DRYRUN app nothing
        ACL DRYRUN nobody get a
        ACL CAT nothing
        ACL GENPASS 0
        ACL LOG x
        ACL DELUSER default
        ACL DELUSER nobody
        CLIENT KILL USER nobody
        AUTH app wrong
        HELLO 3 AUTH nobody pw
        AUTH app pw
        ACL WHOAMI
        SET extra 1
        GET extra
        FLUSHALL
        ACL LIST
        PUBLISH news.local hello
        SUBSCRIBE news.local sport
        PSUBSCRIBE news.l*
        SORT app:1 BY other:*
        SORT app:1 GET other:*
        EVAL "return redis.pcall('get', 'other')" 0
        EVAL "return {redis.acl_check_cmd('get', 'other'), redis.acl_check_cmd('get', 'app:1')}" 0
        MULTI
        GET other
        EXEC
        RESET
        ACL WHOAMI
    "##;
    assert_same_replies(Server::valkey, &requests(lines));
}

/// The commands that both servers have.
fn shared_commands(ours: &mut Client, theirs: &mut Client) -> BTreeSet<String> {
    &names(ours, "COMMAND LIST") & &names(theirs, "COMMAND LIST")
}

#[test]
fn categories_hold_the_commands_that_they_hold_in_redis() {
    let servers = [start(&[]), Server::redis(&[])];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let shared = shared_commands(&mut ours, &mut theirs);
    let categories = names(&mut theirs, "ACL CAT");
    assert_eq!(names(&mut ours, "ACL CAT"), categories);
    let mut differences = Vec::new();
    for request in categories.iter().map(|category| format!("ACL CAT {category}")) {
        let differing = &(&names(&mut ours, &request) ^ &names(&mut theirs, &request)) & &shared;
        differences.extend(differing.iter().map(|name| format!("{request}: {name}")));
    }
    // Here DEBUG's subcommands carry its categories, and a HELP has those of its chapter.
    assert_eq!(
        differences,
        ["ACL CAT admin: debug", "ACL CAT connection: command|help", "ACL CAT dangerous: debug"]
    );
}

/// Puts a key that may only be read, only written or not touched at each place in each command.
#[test]
fn every_command_needs_the_key_permissions_that_it_needs_in_valkey() {
    let servers = [start(&[]), Server::valkey(&[])];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let mut requests = requests("ACL SETUSER app +@all &* ~1 %R~readable %W~writable");
    for name in shared_commands(&mut ours, &mut theirs) {
        // Valkey checks no key of a PFMERGE without sources, and we none of a MIGRATE that will be refused.
        let lengths = match name.as_str() {
            "pfmerge" => 2..8,
            "migrate" => 5..6,
            _ => 1..8,
        };
        let name = name.replace('|', " ");
        let is_valid = |client: &mut Client, len: usize| {
            !client.run(&format!("ACL DRYRUN default {name}{}", " 1".repeat(len))).starts_with('-')
        };
        for len in lengths.filter(|&len| is_valid(&mut ours, len) && is_valid(&mut theirs, len)).take(2) {
            for (at, key) in (0..len).flat_map(|at| ["readable", "writable", "other"].map(|key| (at, key))) {
                let args = (0..len).map(|place| if place == at { key } else { "1" });
                requests.push(
                    ["ACL", "DRYRUN", "app"]
                        .into_iter()
                        .chain(name.split(' '))
                        .chain(args)
                        .map(Vec::from)
                        .collect(),
                );
            }
        }
    }
    assert!(requests.len() > 2000);
    assert_same_replies(Server::valkey, &requests);
}

#[test]
fn users_are_described_and_refusals_logged() {
    let server = start(&[]);
    let mut app = logged_in(&server, "%R~a &b +@read +eval -keys (+set ~c)");
    app.check(r#"GET x => -NOPERM… 
        GET x => -NOPERM…
        EVAL "redis.call('keys', '*')" 0 => -ERR ACL failure in script: User app has no permissions to run the 'keys' command…"#);
    let hash = "30c952fab122c3f9759f02a6d95c3758b246b4fee239957b2d4fee46e26170c4";
    let mut admin = server.client();
    admin.check(&format!(
        r#"ACL LIST => ["user app on sanitize-payload #{hash} %R~a resetchannels &b -@all +@read +eval -keys (~c resetchannels -@all +set)", "user default on nopass sanitize-payload ~* &* +@all"]
        ACL GETUSER app => ["flags", ["on", "sanitize-payload"], "passwords", ["{hash}"], "commands", "-@all +@read +eval -keys", "keys", "%R~a", "channels", "&b", "selectors", [["commands", "-@all +set", "keys", "~c", "channels", ""]]]
        ACL LOG => [["count", :1, "reason", "command", "context", "lua", "object", "keys", "username", "app", …"#
    ));
    assert!(admin.run("ACL LOG").contains(r#":2, "reason", "key", "context", "toplevel", "object", "x""#));
    assert_eq!(admin.info_number("acl_access_denied_key"), 2);
    assert!(admin.text("CLIENT LIST").contains(" user=app "));
    assert_eq!((admin.text("ACL GENPASS").len(), admin.text("ACL GENPASS 5").len()), (64, 2));
    admin.check("ACL LOG RESET => +OK \n ACL LOG => []");
}

#[test]
fn a_change_reaches_connections_that_are_already_open() {
    let server = start(&[]);
    let mut admin = server.client();
    let [mut plain, mut queuing, mut subscriber, mut blocked] =
        [(); 4].map(|()| logged_in(&server, "+@all ~* &*"));
    queuing.check("MULTI => +OK \n SET a 1 => +QUEUED");
    subscriber.check("SUBSCRIBE news => [\"subscribe\"…");
    blocked.send("BLPOP a 0");
    admin.wait_for_info("blocked_clients:1");

    admin.check("ACL SETUSER app resetkeys resetchannels => +OK");
    queuing.check("EXEC => [-NOPERM ACLs rules changed…");
    assert!(subscriber.is_closed() && blocked.is_closed());
    plain.check("GET a => -NOPERM No permissions to access a key");

    admin.check("EXISTS a => :0 \n ACL DELUSER app => :1");
    assert!(plain.is_closed());
}

#[test]
fn the_default_user_decides_who_must_log_in() {
    let server = start(&["--requirepass", "old"]);
    let mut admin = server.client();
    admin.check("GET a => -NOAUTH… \n AUTH old => +OK \n ACL SETUSER default >new => +OK");
    server.client().check("AUTH old => +OK \n AUTH new => +OK");
    admin.check("CONFIG SET requirepass newest => +OK");
    server.client().check("AUTH new => -WRONGPASS… \n AUTH newest => +OK");
    admin.check("ACL SETUSER default nopass => +OK");
    server.client().check("GET a => nil");
    admin.check("ACL SETUSER default off => +OK");
    server.client().check("GET a => -NOAUTH… \n AUTH default any => -WRONGPASS…");
}

#[test]
fn passwords_stay_out_of_what_others_can_read() {
    let server = start(&["--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.check("MONITOR => +OK");
    let mut shown = String::new();
    for line in [
        "ACL SETUSER app on >hunter2 +@all",
        "ACL SETUSER app <hunter2-not",
        "AUTH app hunter2-not",
        "HELLO 2 AUTH app hunter2",
        "CONFIG SET hz 11 requirepass hunter2",
        "ACL LIST",
        "ACL LOG",
        "SLOWLOG GET -1",
        "ECHO end",
    ] {
        shown += &client.run(line);
    }
    while !shown.ends_with(r#""ECHO" "end""#) {
        shown += &monitor.read();
    }
    shown += &server.log();
    assert!(shown.contains("(redacted)") && !shown.contains("hunter2"), "{shown}");
}

#[test]
fn an_acl_file_is_loaded_whole_or_not_at_all() {
    let mut server = Server::new(PROGRAM, &["--aclfile", "users.acl", "--requirepass", "admin"]);
    let path = server.file("users.acl");
    std::fs::write(&path, "user app on >pw +nothing\n").unwrap();
    assert!(server.try_start().is_err() && server.log().contains("users.acl: line 1: "), "{}", server.log());

    std::fs::write(&path, "\u{feff}user app on >pw +ping\r\n").unwrap();
    server.start();
    let (mut admin, mut app) = (server.client(), server.client());
    admin.check("PING => -NOAUTH… \n AUTH admin => +OK");
    app.check("AUTH app pw => +OK");
    std::fs::write(&path, "user app off\nuser app on\n").unwrap();
    assert!(admin.run("ACL LOAD").ends_with("line 2: Duplicate user 'app' found"));
    std::fs::write(&path, "user app on >rotated +echo\n").unwrap();
    app.check("PING => +PONG");
    admin.check("ACL LOAD => +OK \n ACL SETUSER app (+get ~a) => +OK \n ACL SAVE => +OK");
    app.check("PING => -NOPERM…");

    server.kill();
    server.start();
    let peer = Server::redis(&["--aclfile", path.to_str().unwrap()]);
    for server in [&server, &peer] {
        server.client().check("AUTH app rotated => +OK \n GET a => nil \n GET b => -NOPERM…");
    }
}

#[test]
fn a_password_in_a_code_page_is_kept_with_a_warning() {
    let mut server = Server::new(PROGRAM, &["--aclfile", "users.acl"]);
    std::fs::write(server.file("users.acl"), b"# Caf\xe9\ruser app on >caf\xe9\r").unwrap();
    server.start();
    server.client().check(r#"AUTH app "caf\xe9" => +OK"#);
    pcache_testkit::wait_until("it warns", || server.log().contains("users.acl, line 2: this is not UTF-8"));
}
