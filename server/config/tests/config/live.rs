use pcache_config::{Config, Enable, check};

use crate::{get, set};

#[test]
fn get_matches_new_and_old_names_once_each() {
    let found = Config::default().get(&[b"HASH-max-*-value", b"hash-max-ziplist-value"]);
    let expected = [("hash-max-listpack-value", b"64".to_vec()), ("hash-max-ziplist-value", b"64".to_vec())];
    assert_eq!(found, expected);
    assert_eq!(get(&Config::default(), "cluster-enabled"), "no");
}

#[test]
fn values_are_shown_as_redis_shows_them() {
    for (name, value, shown) in [
        ("maxmemory", "1k", "1000"),
        ("maxmemory", "1Kb", "1024"),
        ("maxmemory-clients", "7%", "7%"),
        ("notify-keyspace-events", "KEA", "AKE"),
        ("notify-keyspace-events", "Exg", "gxE"),
        ("shutdown-on-sigterm", "FORCE nosave", "nosave force"),
        (
            "client-output-buffer-limit",
            "replica 1kb 2 3",
            "normal 0 0 0 slave 1024 2 3 pubsub 33554432 8388608 60",
        ),
    ] {
        assert_eq!(get(&set(&Config::default(), &[[name, value]]).unwrap(), name), shown);
    }
}

#[test]
fn set_refuses_with_the_words_of_redis() {
    for (name, value, reason) in [
        ("databases", "2", "can't set immutable config"),
        ("dir", "/tmp", "can't set protected config"),
        ("HZ", "2", "duplicate parameter"),
        ("port", "65536", "argument must be between 0 and 65535 inclusive"),
        ("save", "1", "Invalid save parameters"),
        ("appendonly", "true", "argument must be 'yes' or 'no'"),
    ] {
        let expected = format!("CONFIG SET failed (possibly related to argument '{name}') - {reason}");
        assert_eq!(set(&Config::default(), &[["hz", "1"], [name, value]]), Err(expected));
    }
}

#[test]
fn protected_settings_can_be_opened_to_local_clients() {
    let config = Config { enable_protected_configs: Enable::Local, ..Config::default() };
    assert!(config.set(&[[b"dbfilename", b"a.rdb"]], false).is_err());
    assert!(config.set(&[[b"dbfilename", b"../a.rdb"]], true).is_err());
    assert_eq!(config.set(&[[b"dbfilename", b"a.rdb"]], true).unwrap().config.dbfilename, "a.rdb");
}

#[test]
fn check_gives_the_setting_and_its_shown_value() {
    let (setting, value) = check("Hash-Max-Ziplist-Value", "1kb").unwrap();
    assert_eq!(
        (setting.name(), setting.is_live(), value.as_str()),
        ("hash-max-listpack-value", true, "1024")
    );
    assert!(!check("dir", "/data").unwrap().0.is_live());
    for (name, value) in [("include", "/etc/passwd"), ("io-threads", "2"), ("hz", "1\nport 1"), ("hzz", "1")]
    {
        assert!(check(name, value).unwrap_err().to_string().contains(&format!("'{name}'")));
    }
}
