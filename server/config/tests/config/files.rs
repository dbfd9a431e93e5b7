use pcache_config::{AppendFsync, load, quote};

use crate::{Site, get};

const SAMPLE: &str =
    "# Zoë's cache\nMaxMemory 2GB\n\n  appendfsync\tALWAYS \nrequirepass \"pä ss\"\nlua-time-limit 7";

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    let utf16 =
        |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", SAMPLE.replace('\n', ending));
            for bytes in [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into_bytes()] {
                let config = Site::new(bytes).config();
                assert_eq!(config.maxmemory, 2 << 30);
                assert_eq!(config.appendfsync, AppendFsync::Always);
                assert_eq!(config.requirepass, "pä ss".as_bytes());
                assert_eq!(config.busy_reply_threshold, 7);
            }
        }
    }
}

#[test]
fn a_value_in_a_code_page_is_kept_with_a_warning() {
    let loaded = Site::new(b"# Caf\xe9\nrequirepass caf\xe9").load(&[]).unwrap();
    assert_eq!(loaded.config.requirepass, b"caf\xe9");
    assert!(matches!(&loaded.warnings[..], [only] if only.contains("line 2: this is not UTF-8")));
}

#[test]
fn save_lines_replace_the_default_and_then_add_up() {
    let save = |text: &str, flags: &[&str]| get(&Site::new(text).load(flags).unwrap().config, "save");
    assert_eq!(save("", &[]), "3600 1 300 100 60 10000");
    assert_eq!(save("save 900 1\nsave 300 10", &[]), "900 1 300 10");
    assert_eq!(save("save 900 1\nsave \"\"\nsave 5 5", &[]), "5 5");
    assert_eq!(save("save 900 1", &["--save", "1 2", "--save", "3", "4"]), "900 1 1 2 3 4");
    assert_eq!(save("save 900 1", &["--save", "--port", "1"]), "");
}

#[test]
fn flags_override_the_file_and_stay_text() {
    let flags = ["--port 7", "--hz=9999", "--requirepass", "--a \"b\nport 1", "--bind", "::1", "-10.0.0.1"];
    let config = Site::new("port 5").load(&flags).unwrap().config;
    assert_eq!((config.port, config.hz), (7, 500));
    assert_eq!(config.requirepass, b"--a \"b\nport 1");
    assert_eq!(get(&config, "bind"), "::1 -10.0.0.1");
    assert_eq!(load(["--port"]).unwrap_err().to_string(), "command line: 'port' needs a value");
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (line, reason) in [
        ("apendonly yes", "unknown setting 'apendonly'; the nearest is 'appendonly'"),
        ("requirepass=secret", "unknown setting 'requirepass='; the nearest is 'requirepass'"),
        ("maxmemory 1.5gb", "bad value for 'maxmemory': argument must be a memory value"),
        ("port 1 # web", "'port' takes one value, not 3 (a comment needs a line of its own)"),
        ("requirepass \"secret", "a quote is not closed"),
        ("cluster-enabled yes", "'cluster-enabled' is not supported: this server has no cluster mode"),
        ("include DIR/redis.conf", "too many includes; does a file include itself?"),
    ] {
        let refusal = Site::new(format!("# first\n{line}\n")).refusal();
        assert!(refusal.contains("redis.conf, line 2: ") && refusal.ends_with(reason), "{refusal}");
    }
}

#[test]
fn settings_without_meaning_are_named_once() {
    let loaded =
        Site::new("slave-lazy-flush yes\nio-threads 4\nio-threads 2\ncluster-enabled no").load(&[]).unwrap();
    let expected =
        "Ignoring Redis settings that have no effect here: slave-lazy-flush, io-threads, cluster-enabled";
    assert_eq!(loaded.warnings, [expected]);
}

#[test]
fn includes_are_read_in_place_and_in_order() {
    let site = Site::new("dir DIR\nport 1\nhz 1\ninclude part-*.conf\ninclude absent/*.conf\nhz 4");
    site.write("part-b.conf", "port 3\nhz 3");
    site.write("part-a.conf", "port 2\ntimeout 2");
    let config = site.config();
    assert_eq!((config.port, config.timeout, config.hz), (3, 2, 4));
    site.write("part-c.conf", "\nprot 1");
    assert!(site.refusal().contains("part-c.conf, line 2: "));
}

#[test]
fn the_password_file_is_read_and_may_not_be_empty() {
    let site = Site::new("requirepass-file DIR/password");
    assert!(site.refusal().contains("No such file"));
    site.write("password", " two words\r\n");
    assert_eq!(site.config().requirepass, b" two words");
    assert_eq!(site.config().get(&[b"requirepass"]), [("requirepass", Vec::new())]);
    assert!(!format!("{:?}", site.config()).contains("two words"));
    assert!(site.load(&["--requirepass", "x"]).unwrap_err().to_string().contains("keep one"));
    site.write("password", "\n");
    assert!(site.refusal().contains("is empty"));
}

#[test]
fn any_quoted_value_is_read_back_exactly() {
    let mut random = fastrand::Rng::with_seed(1);
    let alphabet = b"\"'\\# \n\r\t\0xa4\xff";
    for _ in 0..300 {
        let value: Vec<u8> = (0..random.usize(..8)).map(|_| *random.choice(alphabet).unwrap()).collect();
        assert_eq!(Site::new(format!("requirepass {}\n", quote(&value))).config().requirepass, value);
    }
}

#[test]
fn damaged_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(2);
    let names: Vec<_> =
        pcache_config::Config::default().get(&[b"*"]).into_iter().map(|(name, _)| name).collect();
    let words =
        ["0", "-1", "99999999999999999999gb", "yes", "\"\"", "'", "normal", "5%", "\u{feff}", "\0", "-"];
    let site = Site::new("");
    let mut accepted = 0;
    for _ in 0..1000 {
        let mut line = vec![*random.choice(&names).unwrap()];
        line.extend((0..random.usize(..5)).map(|_| random.choice(words).unwrap()));
        let mut bytes = line.join(" ").into_bytes();
        if random.bool() {
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
        }
        site.write("redis.conf", bytes);
        accepted += usize::from(site.load(&[]).is_ok());
    }
    assert!((1..1000).contains(&accepted));
}
