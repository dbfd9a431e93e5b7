//! What scripts do to the rest of the server.

use pcache_testkit::{Client, Server, wait_until};

use crate::start;

/// Sends a request that never ends, and returns its client and another that has been told BUSY.
fn make_busy(server: &Server, request: &str) -> (Client, Client) {
    let (mut runner, mut other) = (server.client(), server.client());
    other.check("CONFIG SET busy-reply-threshold 10 => +OK");
    runner.send(request);
    wait_until("the server is busy", || other.run("PING").starts_with("-BUSY"));
    (runner, other)
}

#[test]
fn a_slow_script_can_be_killed_until_it_writes() {
    let server = start(&[]);
    let (mut runner, mut other) = make_busy(&server, r#"EVAL "while true do redis.pcall('get', 'a') end" 0"#);
    runner.send("PING");
    server.client().check(
        "SET a 1 => -BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.
        FUNCTION KILL => -BUSY…
        MULTI => +OK
        EXEC => -EXECABORT Transaction discarded because of: BUSY…
        SCRIPT KILL => +OK",
    );
    runner.check("=> -ERR Script killed by user with SCRIPT KILL... script: … \n => +PONG");
    other.check("EXISTS a => :0");

    let (_runner, mut other) = make_busy(&server, r#"EVAL "redis.call('set', 'a', 1) while true do end" 0"#);
    other.check("SCRIPT KILL => -UNKILLABLE… \n GET a => -BUSY…");
}

#[test]
fn stopping_a_busy_server_keeps_none_of_the_script() {
    let mut server = start(&["--appendonly", "yes"]);
    server.client().check("SET before 1 => +OK");
    let (_runner, mut other) =
        make_busy(&server, r#"EVAL "redis.call('set', 'half', 1) while true do end" 0"#);
    other.check("SHUTDOWN => -BUSY… \n SHUTDOWN NOSAVE =>");
    assert!(server.wait().success());
    server.start();
    server.client().check(r#"KEYS * => ["before"]"#);

    let _reader = make_busy(&server, r#"EVAL "while true do end" 0"#);
    server.stop();
}

#[test]
fn a_script_is_logged_as_what_it_did() {
    let mut server = start(&["--appendonly", "yes"]);
    let script = "redis.call('set', 'when', redis.call('time')[2], 'ex', 1000)
        redis.call('select', 1) redis.call('incrbyfloat', 'n', math.random())
        redis.set_repl(redis.REPL_NONE) redis.call('set', 'scratch', 1) redis.set_repl(redis.REPL_ALL)
        redis.call('incr', 'last') error('what is done stays done')";
    let mut client = server.client();
    client.call(&["EVAL", script, "0"]);
    let read = |client: &mut Client| {
        ["GET when", "PEXPIRETIME when", "SELECT 1", "MGET n last"].map(|line| client.run(line))
    };
    let written = read(&mut client);
    assert!(written[3].ends_with(r#", "1"]"#));
    server.kill();

    let log = std::fs::read_to_string(server.file("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    assert!(
        log.contains("MULTI")
            && log.ends_with("EXEC\r\n")
            && !log.contains("EVAL")
            && !log.contains("scratch")
    );
    for program in [crate::PROGRAM, "redis-server"] {
        server.command[0] = program.into();
        server.start();
        assert_eq!(read(&mut server.client()), written, "{program}");
        server.kill();
    }
}

#[test]
fn libraries_come_back_from_every_kind_of_file_here_and_in_redis() {
    let load = |name: &str| {
        format!(
            r##"FUNCTION LOAD "#!lua name={name}\nredis.register_function('{name}', function() return 7 end)" => "{name}""##
        )
    };
    for (settings, step) in [
        ("--appendonly no", "SAVE"),
        ("--appendonly yes", "PING"),
        ("--appendonly yes", "BGREWRITEAOF"),
        ("--appendonly yes --aof-use-rdb-preamble no", "BGREWRITEAOF"),
    ] {
        let mut server = start(&settings.split(' ').collect::<Vec<_>>());
        let mut client = server.client();
        client.check(&format!(
            "{} \n {} \n FUNCTION DELETE gone => +OK \n {step} => +…",
            load("kept"),
            load("gone")
        ));
        client.wait_for_info("aof_rewrite_in_progress:0 aof_rewrite_scheduled:0");
        client.check(if step == "SAVE" { "DEBUG RELOAD => +OK" } else { "DEBUG LOADAOF => +OK" });
        for program in [crate::PROGRAM, "redis-server", crate::PROGRAM] {
            server.client().check("FCALL kept 0 => :7 \n FCALL gone 0 => -ERR Function not found");
            server.kill();
            server.command[0] = program.into();
            server.start();
        }
    }
}

/// Redis 6 and older logged the scripts themselves.
#[test]
fn scripts_in_an_old_aof_are_replayed_whatever_the_acl_says() {
    let mut server = Server::new(
        crate::PROGRAM,
        &["--appendonly", "yes", "--user", "default", "on", "nopass", "+ping", "+get", "~*"],
    );
    let mut log = Vec::new();
    pcache_protocol::encode_request(&mut log, &["EVAL", "return redis.call('incr', 'n')", "0"]);
    let sha = Server::redis(&[]).client().text(r#"SCRIPT LOAD "return redis.call('incr', 'n')""#);
    pcache_protocol::encode_request(&mut log, &["EVALSHA", &sha, "0"]);
    std::fs::write(server.file("appendonly.aof"), log).unwrap();
    server.start();
    server.client().check(r#"GET n => "2""#);
}

#[test]
fn a_script_may_flush_and_may_not_write_to_a_failing_disk() {
    let server = start(&["--save", "1000 1"]);
    let mut client = server.client();
    client.check(r#"EVAL "return redis.call('flushall')" 0 => +OK"#);
    wait_until("the flush is saved", || server.file("dump.rdb").exists());
    std::fs::remove_file(server.file("dump.rdb")).unwrap();
    std::fs::create_dir_all(server.file("dump.rdb/in-the-way")).unwrap();
    wait_until("a save starts", || client.run("BGSAVE").starts_with('+'));
    client.wait_for_info("rdb_last_bgsave_status:err");
    client.check(
        r##"EVAL "return redis.call('get', 'a')" 0 => nil
        EVAL "return redis.call('set', 'a', 1)" 0 => -MISCONF…
        EVAL "#!lua\nreturn 1" 0 => -MISCONF…"##,
    );
}

#[test]
fn a_slow_function_is_described_and_outlives_its_client() {
    let server = start(&[]);
    let load = r##"FUNCTION LOAD "#!lua name=a\nredis.register_function('spin', function() while true do end end)""##;
    server.client().run(load);
    let (runner, mut other) = make_busy(&server, "FCALL spin 0 why");
    drop(runner);
    other.check(
        r#"FUNCTION STATS => ["running_script", ["name", "spin", "command", ["FCALL", "spin", "0", "why"], "duration_ms", :…
        FUNCTION KILL => +OK"#,
    );
    wait_until("the function has ended", || other.run("PING") == "+PONG");
    other.wait_for_info("connected_clients:1");
}

#[test]
fn others_see_a_script_as_one_step() {
    let server = start(&[]);
    let [mut client, mut blocked, mut watcher, mut monitor] = [(); 4].map(|()| server.client());
    blocked.send("BLPOP list 0");
    client.wait_for_info("blocked_clients:1");
    watcher.check("WATCH list => +OK");
    monitor.check("MONITOR => +OK");
    client.check(r#"EVAL "redis.call('lpush', 'list', 1) return redis.call('lpush', 'list', 2)" 0 => :2"#);
    blocked.check(r#"=> ["list", "2"]"#);
    watcher.check("MULTI => +OK \n EXEC => *nil");
    assert!(monitor.read().contains(r#"] "EVAL" "#));
    assert!(monitor.read().ends_with(r#"[0 lua] "lpush" "list" "1""#));
}

#[test]
fn every_command_answers_a_script_at_once() {
    let server = start(&[]);
    let mut client = server.client();
    let names = crate::peer::names(&mut client, "COMMAND LIST");
    assert!(names.len() > 300);
    let script = "local request = {}
        for word in ARGV[1]:gmatch('[^|]+') do request[#request + 1] = word end
        for _, word in ipairs({ARGV[2], '0', '0', '0', 'left', '0', 'unused'}) do
            for version = 2, 3 do redis.setresp(version) redis.pcall(unpack(request)) end
            request[#request + 1] = word
        end
        return 1";
    for name in names {
        for first in ["key", "1"] {
            assert_eq!(format!("{:?}", client.call(&["EVAL", script, "0", &name, first])), ":1", "{name}");
        }
    }
}

#[test]
fn no_key_expires_while_a_script_runs() {
    let script = "redis.call('set', 'a', 1, 'px', 1)
        local function now() local time = redis.call('time') return time[1] * 1000 + time[2] / 1000 end
        local start = now() while now() < start + 50 do end
        return redis.call('exists', 'a')";
    let server = start(&["--busy-reply-threshold", "1"]);
    assert_eq!(format!("{:?}", server.client().call(&["EVAL", script, "0"])), ":1");
}

#[test]
fn a_script_has_a_share_of_maxmemory() {
    let server = start(&["--maxmemory", "200mb"]);
    server.client().check(
        r#"EVAL "return #('x'):rep(1e7)" 0 => :10000000
        EVAL "return #('x'):rep(6e7)" 0 => -ERR not enough memory: scripts have reached their memory limit"#,
    );
    assert!(server.client().info_number("used_memory_lua") < 1 << 20);
}

#[test]
fn function_dumps_pass_between_us_and_real_servers() {
    let load =
        r##"FUNCTION LOAD "#!lua name=a\nredis.register_function('f', function() return 7 end)" => "a""##;
    let (ours, redis, valkey) = (start(&[]), Server::redis(&[]), Server::valkey(&[]));
    valkey.client().check(load);
    for (from, to) in [(&valkey, &ours), (&ours, &redis)] {
        let pcache_testkit::Frame::Bulk(payload) = from.client().call(&["FUNCTION", "DUMP"]) else {
            panic!()
        };
        let mut client = to.client();
        let mut restore = |policy: &str| {
            format!("{:?}", client.call(&[b"FUNCTION", &b"RESTORE"[..], &payload, policy.as_bytes()]))
        };
        assert_eq!(["APPEND", "REPLACE", "FLUSH"].map(&mut restore), ["+OK"; 3]);
        assert!(restore("APPEND").ends_with("already exists"));
        client.check("FCALL f 0 => :7");
    }
}

#[test]
fn a_library_that_redis_could_not_load_is_refused() {
    crate::on_both(&[], |server| {
        let library =
            "#!lua name=l\nlocal format = string.format\nredis.register_function('f', function() end)";
        let refusal = format!("{:?}", server.client().call(&["FUNCTION", "LOAD", library]));
        assert!(refusal.contains("nonexistent global variable 'string'"), "{refusal}");
    });
}
