//! Starts from directories that people and other servers have had a hand in.

use super::Step::*;
use super::*;

/// A snapshot of 1 and an AOF of 3, which a command turned on.
fn enabled_live() -> (SimDisk, Model) {
    let disk = SimDisk::new();
    let mut server = Model::start(&disk, settings(false)).unwrap();
    server.run(&[Write, BeginSave, CommitSave, BeginRewrite, Write, CommitRewrite, Write]);
    (disk, server)
}

/// The count, and whether the AOF is on.
fn restart(disk: &SimDisk, appendonly: bool) -> (u64, bool) {
    let server = Model::start(disk, settings(appendonly)).unwrap();
    (server.count, server.store.status().established)
}

fn refusal(disk: &SimDisk, settings: Settings) -> String {
    disk.set_trouble(sim::Trouble::None);
    let error = Model::start(disk, settings).err().expect("the start must fail").to_string();
    assert_eq!(disk.steps(), 0, "a refused start changed the disk");
    error
}

#[test]
fn an_aof_turned_on_by_command_stays_on_until_the_config_has_agreed() {
    let (disk, _) = enabled_live();
    assert_eq!(
        [false, false, true, false].map(|on| restart(&disk, on)),
        [(3, true), (3, true), (3, true), (3, false)]
    );
}

#[test]
fn a_copy_of_our_own_snapshot_put_back_is_a_restore() {
    let (disk, _) = enabled_live();
    let increment = disk.read("aof/log.1.incr.aof");
    disk.put("dump.rdb", &disk.read("dump.rdb"));
    assert_eq!(restart(&disk, true), (3, true));
    assert_eq!(restart(&disk, false), (1, false));
    assert_eq!(disk.read("aof.aside-1000/log.1.incr.aof"), increment);
    assert_eq!(restart(&disk, true), (1, true));
}

#[test]
fn a_copy_of_the_whole_directory_is_not() {
    assert_eq!(restart(&enabled_live().0.copied(), false), (3, true));
}

#[test]
fn a_stopped_aof_that_another_server_continued_is_live_again() {
    let (disk, mut server) = enabled_live();
    server.run(&[StopAof, BeginSave, CommitSave]);
    disk.put("aof/log.1.incr.aof", &[put(2), put(3), put(4)].concat());
    assert_eq!(restart(&disk, true), (4, true));
}

#[test]
fn a_broken_aof_stops_the_start_but_not_a_restore() {
    type Harm = fn(&SimDisk);
    let harms: [(Harm, &str); 5] = [
        (|disk| disk.remove("aof/log.manifest").unwrap(), "aof/log.manifest is missing"),
        (|disk| disk.put("aof/log.manifest", b"file\n"), "aof/log.manifest is damaged: line 1"),
        (|disk| disk.remove("aof/log.1.base.rdb").unwrap(), "lists log.1.base.rdb, which is missing"),
        (|disk| disk.put("aof/log.1.base.rdb", b""), "the base is empty"),
        (|disk| disk.put("aof/log.1.incr.aof", &[put(2), vec![0; 9], put(3)].concat()), "at offset 20"),
    ];
    for (harm, expected) in harms {
        let (disk, _) = enabled_live();
        harm(&disk);
        for appendonly in [false, true] {
            let error = refusal(&disk, settings(appendonly));
            assert!(error.contains(expected), "{error}");
        }
        disk.put("dump.rdb", &snapshot_of(9));
        assert_eq!(restart(&disk, false), (9, false));
    }
}

#[test]
fn only_the_end_of_the_log_may_be_torn_and_only_if_the_setting_allows() {
    let (disk, mut server) = enabled_live();
    let torn = [put(2), put(3), b"*2\r\n$3".to_vec()].concat();
    server.run(&[BeginRewrite, Write]);
    disk.put("aof/log.1.incr.aof", &torn);
    assert!(refusal(&disk, settings(true)).contains("not the last part"));
    disk.put("aof/log.2.incr.aof", b"");
    assert!(
        refusal(&disk, Settings { aof_load_truncated: false, ..settings(true) })
            .contains("aof-load-truncated")
    );
    assert_eq!(restart(&disk, true), (3, true));
    assert_eq!([disk.read("aof/log.1.incr.aof"), disk.read("aof/log.1.incr.aof.cut-1000")].concat(), torn);
}

#[test]
fn a_new_aof_sets_aside_one_that_was_never_loaded() {
    let (disk, mut server) = enabled_live();
    server.run(&[StopAof]);
    disk.remove("dump.rdb").unwrap();
    let mut server = Model::start(&disk, Settings { has_save_points: false, ..settings(false) }).unwrap();
    server.run(&[Write, BeginRewrite, CommitRewrite]);
    assert_eq!(disk.read("aof.aside-1000/log.1.incr.aof"), [put(2), put(3)].concat());
    assert_eq!(restart(&disk, true), (1, true));
}

#[test]
fn pinned_files_outlive_a_rewrite() {
    let (_, mut server) = enabled_live();
    let pinned = server.store.pin_aof().unwrap();
    server.run(&[Write, BeginRewrite, CommitRewrite]);
    let copy = SimDisk::new();
    copy.create_dir("aof").unwrap();
    for (name, size_bytes) in pinned.files() {
        copy.put(&format!("aof/{name}"), &pinned.read(name, 0, size_bytes as usize).unwrap());
    }
    assert_eq!(restart(&copy, true), (3, true));
    assert_eq!(pinned.read("log.1.incr.aof", 40, 1000).unwrap(), put(4));
    assert!(pinned.read("../dump.rdb", 0, 1).is_err());
    assert_eq!(server.store.pin_snapshot().unwrap().keys, Some(1));
}
