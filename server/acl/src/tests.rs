use pcache_commands::table::{Flags, Group, KeyFlags, KeySpec, Spec};

use super::*;

fn table() -> Vec<Spec> {
    let row = |group: Group, name, flags| group.command(name, -1, flags, ());
    let rows = [
        row(Group::STRING, "get", Flags::READONLY).key(KeyFlags::READ),
        row(Group::STRING, "getset", Flags::WRITE).key(KeyFlags::READ_UPDATE),
        row(Group::STRING, "strlen", Flags::READONLY).key(KeyFlags::RO),
        row(Group::STRING, "mset", Flags::WRITE).keys(KeySpec::range(1, -1, 2, KeyFlags::OVERWRITE)),
        row(Group::LIST, "sort", Flags::WRITE).key(KeyFlags::READ),
        row(Group::SERVER, "config|get", Flags::ADMIN),
        row(Group::SERVER, "config|set", Flags::ADMIN),
        row(Group::CONNECTION, "select", Flags::FAST),
        row(Group::CONNECTION, "auth", Flags::NO_AUTH),
        row(Group::PUBSUB, "publish", Flags::PUBSUB),
        row(Group::PUBSUB, "psubscribe", Flags::PUBSUB),
    ];
    rows.map(|row| row.spec).into()
}

fn users() -> Users {
    Users::new(table().iter().map(|spec| spec.name).collect())
}

fn words(text: &str) -> Vec<&[u8]> {
    text.split(' ').map(str::as_bytes).collect()
}

fn verdict(account: &Account, request: &str) -> Result<(), Denial> {
    let args = words(request);
    let spec = table().into_iter().find(|spec| spec.name.as_bytes() == args[0]).unwrap();
    account.user().check(&spec, &args)
}

fn account(rules: &str) -> Account {
    let mut users = users();
    users.set(b"app", &words(rules)).unwrap();
    users.get(b"app").unwrap().clone()
}

#[test]
fn a_request_must_fit_one_selector() {
    for (rules, request, expected) in [
        ("~*", "get a", Err(Denial::Command)),
        ("~*", "auth a", Ok(())),
        ("~* +get", "getset a", Err(Denial::Command)),
        ("~* +@all -@write +mset", "mset a 1", Ok(())),
        ("~* +mset -@write", "mset a 1", Err(Denial::Command)),
        ("+config -config|set", "config|get", Ok(())),
        ("+config -config|set", "config|set", Err(Denial::Command)),
        ("+select|0", "select 0", Ok(())),
        ("+select|0", "select 1", Err(Denial::Command)),
        ("+@all ~a*", "mset a1 b b 2", Err(Denial::Key(3))),
        ("+@all %W~a", "get a", Err(Denial::Key(1))),
        ("+@all %W~a", "strlen a", Ok(())),
        ("+@all %R~a %W~a*", "getset a", Err(Denial::Key(1))),
        ("+@all %R~a %W~a", "getset a", Ok(())),
        ("+get ~a (+mset ~b)", "mset b 1", Ok(())),
        ("+get ~a (+mset ~b)", "mset a 1", Err(Denial::Key(1))),
        ("+@all ~a", "sort a by nosort get # store get", Ok(())),
        ("+@all ~a", "sort a limit 0 1 get b*", Err(Denial::SortOption(5))),
        ("+@all %R~*", "sort a by b*", Ok(())),
        ("+@all &news.*", "publish news.a sport", Ok(())),
        ("+@all &news.*", "psubscribe news.* news.a*", Err(Denial::Channel(2))),
    ] {
        assert_eq!(verdict(&account(rules), request), expected, "{rules}: {request}");
    }
}

#[test]
fn only_a_current_password_of_an_enabled_user_is_accepted() {
    let mut users = users();
    users.set(b"app", &words("on >old >new <old")).unwrap();
    assert!(users.authenticate(b"app", b"new").is_some());
    for (name, password) in [("app", "old"), ("app", ""), ("App", "new")] {
        assert!(users.authenticate(name.as_bytes(), password.as_bytes()).is_none());
    }
    users.set(b"app", &["off"]).unwrap();
    assert!(users.authenticate(b"app", b"new").is_none());
}

#[test]
fn an_account_follows_its_user_and_a_refused_change_changes_nothing() {
    let mut users = users();
    users.load(b"# Users\r\nuser app on ~* +get\r\n").unwrap();
    let held = users.get(b"app").unwrap().clone();
    assert!(users.set(b"app", &words("-get +nothing")).is_err());
    assert!(matches!(users.load(b"user app\nuser b wrong"), Err(Error::Line { line: 2, .. })));
    assert_eq!(verdict(&held, "get a"), Ok(()));

    users.load(b"user other").unwrap();
    users.set(b"app", &words("~* +get")).unwrap();
    assert_eq!(verdict(&held, "get a"), Err(Denial::Command));
    assert!(!users.contains(&held));
}

#[test]
fn any_user_is_read_back_from_its_line() {
    let rules = words(
        "on off nopass >a >b <a reset ~a ~* %R~a %W~a %R~* %W~* ~a) resetkeys &a &* resetchannels +@all -@all +@read \
         -@write +get -get +config -config|set +select|0 -select (+get (~b &c) +mset) clearselectors % +",
    );
    let mut random = fastrand::Rng::with_seed(1);
    let (mut original, mut copy) = (users(), users());
    copy.set_pubsub_default(true);
    let mut accepted = 0;
    for _ in 0..3000 {
        let change: Vec<_> = (0..random.usize(1..4)).map(|_| *random.choice(&rules).unwrap()).collect();
        accepted += usize::from(original.set(b"app", &change).is_ok());
        let file = original.to_file();
        assert_eq!(copy.load(&file), Ok(()), "{}", file.escape_ascii());
        assert_eq!(copy.to_file().escape_ascii().to_string(), file.escape_ascii().to_string());
    }
    assert!(accepted > 1000);
}

#[test]
fn the_log_counts_repeats_and_stays_bounded() {
    let mut log = Log::default();
    for (object, now_ms) in [("a", 0), ("b", 1), ("a", 2), ("c", 3), ("a", 70_000)] {
        log.record(
            Refusal::new("key", Context::TopLevel, object.as_bytes(), b"app"),
            String::new(),
            now_ms,
            3,
        );
    }
    let entries: Vec<_> =
        log.entries().map(|entry| (entry.id, entry.refusal.object[0], entry.count)).collect();
    assert_eq!(entries, [(3, b'a', 1), (2, b'c', 1), (0, b'a', 2)]);
}

#[test]
fn a_comment_in_a_file_hides_no_user_whatever_ends_its_line() {
    for ending in ["\n", "\r\n", "\r"] {
        let mut users = users();
        users.load(["# Users", "user default off", "\u{feff}user app on\n"].join(ending).as_bytes()).unwrap();
        assert!(!users.default_account().user().is_enabled() && users.get(b"app").is_some(), "{ending:?}");
    }
}
