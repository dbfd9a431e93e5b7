//! The server settings that a spec asks for, and the config file that holds them.
//!
//! Every value has passed the server's own parser and is spelled as CONFIG GET shows it, so values compare as
//! text. `appendonly` and `maxmemory` are not among them: the plan decides when those two may move.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use pcache_api::{PersistentCacheSpec, TlsStage, names};
use pcache_config::{Config, Setting, check, quote};
use serde::Serialize;

/// Where the Secret `NAME-server` is mounted.
pub const SECRET_DIR: &str = "/etc/pcache/auth";
pub const PASSWORD_FILE: &str = "/etc/pcache/auth/password";
pub const CERTIFICATE_KEY: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";

/// Settings that only the operator may choose: the pod, its probes or its files depend on them.
const RESERVED: [&str; 16] = [
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "daemonize",
    "dbfilename",
    "dir",
    "enable-protected-configs",
    "logfile",
    "maxclients-reserve-user",
    "metrics-port",
    "pidfile",
    "protected-mode",
    "shutdown-on-sigterm",
    "unixsocket",
    "unixsocketperm",
];

/// Settings that follow from a field in a way of their own, with that field.
const DERIVED: [(&str, &str); 5] = [
    ("appendonly", "persistence.aof.enabled"),
    ("maxmemory", "memory.limit"),
    ("memory-limit", "memory.limit"),
    ("requirepass", "auth.secretName"),
    ("requirepass-file", "auth.secretName"),
];

/// The default of each setting that is not secret, by today's name.
static DEFAULTS: LazyLock<BTreeMap<&str, (&Setting, String)>> = LazyLock::new(|| {
    let all = Config::default().get(&[b"*"]).into_iter();
    all.filter_map(|(name, value)| {
        let setting = Setting::find(name)
            .filter(|setting| setting.name() == name && !setting.is_secret() && !is_coordinated(name))?;
        Some((name, (setting, String::from_utf8_lossy(&value).into_owned())))
    })
    .collect()
});

/// Whether a setting says whom an instance follows, which is the coordinator's business.
fn is_coordinated(name: &str) -> bool {
    name.starts_with("fence-")
        || name.starts_with("master")
        || ["replicaof", "replica-read-only"].contains(&name)
}

/// Whether a setting says how clients connect. Those move in stages of their own.
pub fn is_transport(name: &str) -> bool {
    name == "port" || name.starts_with("tls-")
}

/// The settings of a stage of TLS, where they differ from the defaults.
pub fn transport(stage: Option<TlsStage>, is_importing: bool) -> BTreeMap<&'static str, String> {
    let Some(stage) = stage else { return BTreeMap::new() };
    [
        ("port", "0".to_owned()),
        ("tls-port", names::PORT.to_string()),
        ("tls-cert-file", format!("{SECRET_DIR}/{CERTIFICATE_KEY}")),
        ("tls-key-file", format!("{SECRET_DIR}/{PRIVATE_KEY}")),
        ("tls-ca-cert-file", format!("{SECRET_DIR}/{}", names::CA_KEY)),
        ("tls-auth-clients", "no".to_owned()),
        // Probes come from inside the pod, and must not restart a server whose certificate has expired.
        ("tls-allow-plaintext", if stage == TlsStage::Required { "local" } else { "yes" }.to_owned()),
        // A server outside the cache is followed in plain text.
        ("tls-replication", yes_no(stage >= TlsStage::Preferred && !is_importing)),
    ]
    .into()
}

/// The settings that a running server is held to.
pub fn live_names() -> Vec<&'static str> {
    DEFAULTS.iter().filter(|(_, (setting, _))| setting.is_live()).map(|(name, _)| *name).collect()
}

#[derive(Debug)]
pub struct Settings(BTreeMap<&'static str, String>);

/// The two settings that the plan moves step by step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Staged {
    pub append_only: bool,
    pub maxmemory: u64,
}

impl Staged {
    /// The values in a file that [`Settings::file`] wrote.
    pub fn read(file: &str) -> Option<Self> {
        let value = |name| file.lines().find_map(|line| line.strip_prefix(name));
        Some(Self {
            append_only: value("appendonly ")? == "yes",
            maxmemory: value("maxmemory ")?.parse().ok()?,
        })
    }
}

impl Settings {
    /// The error names the field or setting at fault.
    pub fn new(spec: &PersistentCacheSpec) -> Result<Self, String> {
        let typed = typed(spec);
        let mut settings = BTreeMap::new();
        for (name, field, value) in &typed {
            let (_, value) = check(name, value).map_err(|error| format!("spec.{field}: {error}"))?;
            settings.insert(*name, value);
        }
        let owners = typed.iter().map(|(name, field, _)| (*name, *field)).chain(DERIVED);
        let owners: BTreeMap<_, _> = owners.collect();
        for (name, value) in &spec.config {
            let known_as = Setting::find(name).map_or("", Setting::name);
            if let Some(field) = owners.get(known_as) {
                return Err(format!("spec.config: remove '{known_as}' and use spec.{field}"));
            }
            if RESERVED.contains(&known_as) || is_transport(known_as) || is_coordinated(known_as) {
                return Err(format!("spec.config: remove '{known_as}', which only the operator may set"));
            }
            let (setting, value) = check(name, value).map_err(|error| format!("spec.config: {error}"))?;
            if settings.insert(setting.name(), value).is_some() {
                return Err(format!("spec.config: '{known_as}' is given twice, under two spellings"));
            }
        }
        Ok(Self(settings))
    }

    pub fn file(&self, cache: &str, leads_alone: bool, staged: Staged) -> String {
        let mut lines = vec![
            "# Generated from the PersistentCache. The operator undoes changes made here.".to_owned(),
            format!("dir {}", names::DATA_DIR),
            format!("port {}", names::PORT),
            format!("metrics-port {}", names::METRICS_PORT),
            format!("requirepass-file {PASSWORD_FILE}"),
            format!("masterauth-file {PASSWORD_FILE}"),
            format!("maxclients-reserve-user {}", names::OPERATOR),
            format!("fence-cache {cache}"),
            format!("fence-alone {}", yes_no(leads_alone)),
            format!("appendonly {}", yes_no(staged.append_only)),
        ];
        lines.extend(self.sized(staged.maxmemory).iter().map(|(name, value)| format!("{name} {value}")));
        lines.extend(self.0.iter().map(|(name, value)| format!("{name} {}", quote(value))));
        lines.push(format!("include {SECRET_DIR}/*.conf"));
        lines.join("\n") + "\n"
    }

    /// The settings that follow `maxmemory`. With Redis's backlog of 1 MiB, most failovers would mean a full sync.
    pub fn sized(&self, maxmemory: u64) -> BTreeMap<&'static str, String> {
        let sized = [("maxmemory", maxmemory), ("repl-backlog-size", (maxmemory / 64).max(1 << 20))];
        sized
            .into_iter()
            .filter(|(name, _)| !self.is_given(name))
            .map(|(name, bytes)| (name, bytes.to_string()))
            .collect()
    }

    /// The value of a numeric setting, be it the spec's or the default.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name).or(DEFAULTS.get(name).map(|(_, default)| default))?.parse().ok()
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The settings that take a restart to change, where they differ from their defaults.
    pub fn fixed_at_start(&self) -> BTreeMap<&str, &str> {
        let differs =
            |name, value| DEFAULTS.get(name).is_some_and(|(s, default)| !s.is_live() && default != value);
        self.0
            .iter()
            .filter(|&(name, value)| differs(*name, value))
            .map(|(name, value)| (*name, &**value))
            .collect()
    }

    /// What to CONFIG SET on a server that has `actual`. A setting that the spec leaves out goes to its default.
    /// `overrides` are values that the plan has chosen for this server.
    pub fn corrections(
        &self,
        overrides: &BTreeMap<&str, String>,
        actual: &BTreeMap<String, String>,
    ) -> BTreeMap<String, String> {
        let live = DEFAULTS.iter().filter(|(name, (setting, _))| setting.is_live() && **name != "appendonly");
        live.filter_map(|(&name, (_, default))| {
            let asked = overrides.get(name).or(self.0.get(name));
            // A server of another release may lack a setting, which matters only if it was asked for.
            let wanted = asked.or(actual.get(name).and(Some(default)))?;
            (actual.get(name) != Some(wanted)).then(|| (name.to_owned(), wanted.clone()))
        })
        .collect()
    }
}

/// Each setting that a field holds: its name, the field and the value.
fn typed(spec: &PersistentCacheSpec) -> [(&'static str, &'static str, String); 12] {
    let (rdb, aof) = (&spec.persistence.rdb, &spec.persistence.aof);
    let save_points = rdb.save_points.iter().filter(|_| rdb.enabled);
    let save: Vec<_> = save_points.map(|point| format!("{} {}", point.seconds, point.changes)).collect();
    let timestamps = aof.timestamps || spec.backup.as_ref().is_some_and(|backup| backup.continuous);
    let min_size = aof.auto_rewrite_min_size.units().map(|bytes| bytes.to_string()).unwrap_or_default();
    [
        ("maxmemory-policy", "memory.evictionPolicy", word(spec.memory.eviction_policy)),
        ("save", "persistence.rdb.savePoints", save.join(" ")),
        ("rdbcompression", "persistence.rdb.compression", yes_no(rdb.compression)),
        ("rdbchecksum", "persistence.rdb.checksum", yes_no(rdb.checksum)),
        (
            "stop-writes-on-bgsave-error",
            "persistence.rdb.stopWritesOnError",
            yes_no(rdb.stop_writes_on_error),
        ),
        ("appendfsync", "persistence.aof.fsync", word(aof.fsync)),
        ("no-appendfsync-on-rewrite", "persistence.aof.noFsyncOnRewrite", yes_no(aof.no_fsync_on_rewrite)),
        (
            "auto-aof-rewrite-percentage",
            "persistence.aof.autoRewritePercent",
            aof.auto_rewrite_percent.to_string(),
        ),
        ("auto-aof-rewrite-min-size", "persistence.aof.autoRewriteMinSize", min_size),
        ("aof-load-truncated", "persistence.aof.loadTruncated", yes_no(aof.load_truncated)),
        ("aof-use-rdb-preamble", "persistence.aof.useRdbPreamble", yes_no(aof.use_rdb_preamble)),
        ("aof-timestamp-enabled", "persistence.aof.timestamps", yes_no(timestamps)),
    ]
}

pub fn yes_no(value: bool) -> String {
    if value { "yes" } else { "no" }.to_owned()
}

/// The API's enums are spelled as the server spells them.
fn word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().expect("a plain enum is a string").to_owned()
}
