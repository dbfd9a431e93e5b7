//! Everything besides the keys that goes into a snapshot or an AOF base, fixed at one moment.

use std::io::{self, Write};

use pcache_commands::access_clock;
use pcache_config::MaxmemoryPolicy::{AllkeysLfu, AllkeysLru, VolatileLfu, VolatileLru};
use pcache_formats::aof::push_timestamp;
use pcache_keyspace::Keyspace;
use pcache_snapshot::{Extras, Format, Progress, SaveOptions};
use pcache_storage::BaseFormat;

use crate::server::Server;

pub struct Image {
    format: Format,
    now_ms: i64,
    extras: Extras,
    /// What comes before the data.
    heading: Vec<u8>,
}

impl Image {
    pub fn write(&self, keyspace: &Keyspace, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.heading)?;
        pcache_snapshot::save(keyspace, out, &self.options())
    }

    /// For a child: ruins its copy of the keyspace.
    pub fn write_and_discard(
        &self,
        keyspace: &mut Keyspace,
        out: &mut dyn Write,
        report: impl FnMut(Progress) -> io::Result<()>,
    ) -> io::Result<()> {
        out.write_all(&self.heading)?;
        pcache_snapshot::save_and_discard(keyspace, out, &self.options(), report)
    }

    fn options(&self) -> SaveOptions<'_> {
        SaveOptions { format: self.format, now_ms: self.now_ms, extras: &self.extras }
    }
}

impl Server {
    pub(super) fn base_format(&self) -> BaseFormat {
        if self.config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands }
    }

    /// `base` is `None` for a snapshot.
    pub(super) fn image(&self, base: Option<BaseFormat>) -> Image {
        let (config, now_ms) = (&self.config, self.clock.now_ms);
        let evicts_by_use =
            matches!(config.maxmemory_policy, AllkeysLru | VolatileLru | AllkeysLfu | VolatileLfu);
        let mut format = Format::Rdb {
            compress: config.rdbcompression,
            checksum: config.rdbchecksum,
            access: evicts_by_use.then(|| access_clock(config, now_ms).tracking),
        };
        let mut heading = Vec::new();
        if base == Some(BaseFormat::Commands) {
            format = Format::Commands;
            if config.aof_timestamp_enabled {
                push_timestamp(&mut heading, now_ms / 1000);
            }
        }
        let aux = [
            ("redis-ver", crate::REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now_ms / 1000).to_string()),
            ("used-mem", self.used_memory().to_string()),
            ("aof-base", u8::from(base.is_some()).to_string()),
            ("pcache-ver", crate::VERSION.to_owned()),
        ];
        // The position comes first, where a load can look for it before it meets a key.
        let aux = self
            .position_aux()
            .into_iter()
            .chain(aux)
            .map(|(name, value)| (name.into(), value.into()))
            .collect();
        Image {
            format,
            now_ms,
            extras: Extras { aux, function_libraries: self.scripting.library_sources() },
            heading,
        }
    }
}
