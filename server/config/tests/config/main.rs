mod files;
mod live;
mod rewriting;

use std::path::PathBuf;

use pcache_config::{Config, LoadError, Loaded};

/// A directory with a redis.conf in it.
struct Site(tempfile::TempDir);

impl Site {
    fn new(contents: impl AsRef<[u8]>) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.write("redis.conf", contents);
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `DIR` in a text file stands for the directory.
    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let bytes = match str::from_utf8(contents.as_ref()) {
            Ok(text) => text.replace("DIR", self.0.path().to_str().unwrap()).into_bytes(),
            Err(_) => contents.as_ref().to_vec(),
        };
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn text(&self) -> String {
        std::fs::read_to_string(self.path("redis.conf")).unwrap()
    }

    fn load(&self, flags: &[&str]) -> Result<Loaded, LoadError> {
        let file = self.path("redis.conf");
        pcache_config::load([file.to_str().unwrap()].iter().chain(flags))
    }

    fn config(&self) -> Config {
        self.load(&[]).unwrap().config
    }

    fn refusal(&self) -> String {
        self.load(&[]).unwrap_err().to_string()
    }
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(&[name.as_bytes()]).remove(0).1).unwrap()
}

fn set(config: &Config, pairs: &[[&str; 2]]) -> Result<Config, String> {
    let pairs: Vec<_> = pairs.iter().map(|pair| pair.map(str::as_bytes)).collect();
    config.set(&pairs, false).map(|update| update.config).map_err(|error| error.to_string())
}
