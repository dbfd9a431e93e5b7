//! Backups through real object stores.

use std::net::Ipv4Addr;

use pcache_testkit::{Azure, Fault, Relay, S3, Server};

use crate::support::*;

/// Enough for a multipart upload.
const MEGABYTES: usize = 18;
/// Within the second part.
const MID_UPLOAD: usize = 10 << 20;

fn big_server() -> Server {
    let server = filled_server(&["--save", "3600 1", "--rdbcompression", "no"], 100);
    add_bulk(&mut server.client(), MEGABYTES);
    server
}

/// What must hold of every kind of store. `wrong_secret` is well formed.
fn exercise(mut store: Store, relay: &Relay, wrong_secret: &'static str) {
    let server = big_server();
    let first = store.back_up(server.port, &[]).unwrap()["id"].clone();

    relay.set(Fault::DropOnceAfter(MID_UPLOAD));
    let retried = store.back_up(server.port, &["--keep-last=1"]).unwrap();
    assert_eq!(relay.set(Fault::None), Fault::None, "the connection was never dropped");
    assert_eq!(retried["pruned"][0], first);
    assert_eq!(store.restored(&["--latest"]), contents(&server));

    // Text that occurs many times, since the relay misses what two of its reads divide.
    relay.set(Fault::Alter("value-", "VALUE-"));
    assert_fails(store.back_up(server.port, &["--keep-last=1"]), "ChecksumDiffers", "dump.rdb");
    relay.set(Fault::DieAfter(MID_UPLOAD));
    assert_fails(store.back_up(server.port, &["--keep-last=1"]), "StoreFailed", "dump.rdb");
    relay.set(Fault::None);
    assert_eq!(store.ids(), [retried["id"].clone()]);

    let saves = server.client().info_number("rdb_saves");
    store.variables[1].1 = wrong_secret;
    assert_fails(store.back_up(server.port, &[]), "AccessDenied", "403");
    assert_fails(store.restore(&new_server(&[]), &["--latest"]), "AccessDenied", "403");
    assert_eq!(server.client().info_number("rdb_saves"), saves, "the server forked for nothing");
}

#[test]
fn s3_takes_multipart_uploads_and_no_failure_passes_for_a_backup() {
    let s3 = S3::start();
    let relay = Relay::start(Ipv4Addr::LOCALHOST, s3.port);
    exercise(Store::remote("s3://backups/a b/c", &relay.url(), S3::CREDENTIALS), &relay, "wrong");
}

#[test]
fn azure_takes_multipart_uploads_and_no_failure_passes_for_a_backup() {
    let azure = Azure::start();
    let relay = Relay::start(Ipv4Addr::LOCALHOST, azure.port);
    let endpoint = format!("{}/test", relay.url());
    exercise(Store::remote("az://backups/a b/c", &endpoint, Azure::CREDENTIALS), &relay, "d3Jvbmc=");
}

#[test]
fn s3_is_reached_through_a_private_ca_and_listed_beyond_the_first_page() {
    let (s3, server) = (S3::start(), filled_server(RDB_ONLY, 10));
    let endpoint = format!("https://127.0.0.1:{}", s3.tls_port);
    let mut store = Store::remote("s3://backups", &endpoint, S3::CREDENTIALS);
    assert_fails(store.back_up(server.port, &[]), "StoreFailed", "certificate");
    store.flags.push(format!("--ca-file={}", s3.ca_file().display()));
    store.back_up(server.port, &[]).unwrap();

    // A page has 1,000 names, and the manifest sorts after these.
    (0..1001).for_each(|number| s3.put(&format!("old/{number}"), "x"));
    s3.put("old/appendonly.aof.manifest", "file part seq 1 type b\n");
    s3.put("old/part", "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n");
    assert_eq!(store.restore(&new_server(&[]), &["--files=old"]).unwrap()["keys"], 1);
}

#[test]
fn a_mistaken_address_is_refused_before_anything_is_sent() {
    for (url, endpoint, cause) in [
        ("ftp://host/path", "http://127.0.0.1:1", "s3://, gs:// or az://"),
        ("s3:/backups/carts", "http://127.0.0.1:1", "give a folder, or"),
        ("backups/carts", "http://127.0.0.1:1", "is a folder"),
        ("s3:///path", "http://127.0.0.1:1", "not the name of a bucket"),
        ("s3://backups/../other", "http://127.0.0.1:1", ".."),
        ("s3://backups", "127.0.0.1:1", "https://HOST"),
    ] {
        assert_fails(Store::remote(url, endpoint, S3::CREDENTIALS).back_up(1, &[]), "InvalidSettings", cause);
    }
}
