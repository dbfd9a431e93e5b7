//! `pcache.fence`: what the fence remembers across restarts.
//!
//! It is one sector, overwritten in place. So a crash leaves the old text or the new, and a full disk cannot
//! keep an instance from being fenced.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use pcache_fence::Stored;

const NAME: &str = "pcache.fence";
const SIZE_BYTES: usize = 512;

/// `None` if there is no file of this cache.
pub fn read(dir: &Path, cache: &str) -> io::Result<Option<Stored>> {
    let text = match fs::read(dir.join(NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => String::from_utf8_lossy(&text?).into_owned(),
    };
    match parse(&text) {
        Some((name, stored)) if name == cache => Ok(Some(stored)),
        Some((name, _)) => {
            warning!("{NAME} belongs to the cache '{name}', so its epoch does not count here");
            Ok(None)
        }
        None if text.is_empty() => Ok(None),
        None => {
            warning!("{NAME} is damaged, so this instance waits to be given a role");
            Ok(Some(Stored { has_peers: true, ..Stored::default() }))
        }
    }
}

fn parse(text: &str) -> Option<(&str, Stored)> {
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let (epoch, led_epoch) = (field("epoch ")?.parse().ok()?, field("led-epoch ")?.parse().ok()?);
    Some((field("cache ")?, Stored { epoch, led_epoch, has_peers: field("has-peers ")?.parse().ok()? }))
}

pub fn write(dir: &Path, cache: &str, Stored { epoch, led_epoch, has_peers }: Stored) -> io::Result<()> {
    let text = format!("cache {cache}\nepoch {epoch}\nled-epoch {led_epoch}\nhas-peers {has_peers}\n");
    let file = File::options().write(true).create(true).truncate(false).open(dir.join(NAME))?;
    let is_new = file.metadata()?.len() == 0;
    file.write_all_at(format!("{text:0$}\n", SIZE_BYTES - 1).as_bytes(), 0)?;
    file.sync_data()?;
    if is_new { File::open(dir)?.sync_all() } else { Ok(()) }
}
