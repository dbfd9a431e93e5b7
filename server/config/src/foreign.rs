//! Settings of Redis and Valkey that have no effect here.
//!
//! Most are accepted and ignored. Where ignoring one would put data or access at risk, only the value
//! that asks for nothing is accepted.

/// Each reason, with the settings that are ignored for it.
pub(crate) const IGNORED: &[(&str, &str)] = &[
    (
        "Replication works in one way",
        "propagation-error-behavior rdb-del-sync-files repl-disable-tcp-nodelay repl-diskless-load \
         repl-diskless-sync repl-diskless-sync-delay repl-diskless-sync-max-replicas \
         replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush slave-ignore-maxmemory \
         slave-lazy-flush dual-channel-replication-enabled bind-source-addr tls-client-key-file-pass",
    ),
    ("There is no Sentinel", "replica-announced replica-priority slave-priority"),
    (
        "There is no cluster mode",
        "cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration \
         cluster-announce-bus-port cluster-announce-hostname cluster-announce-human-nodename \
         cluster-announce-ip cluster-announce-port cluster-announce-tls-port cluster-config-file \
         cluster-link-sendbuf-limit cluster-migration-barrier cluster-node-timeout cluster-port \
         cluster-preferred-endpoint-type cluster-replica-no-failover cluster-replica-validity-factor \
         cluster-require-full-coverage cluster-slave-no-failover cluster-slave-validity-factor tls-cluster",
    ),
    ("There are no modules", "enable-module-command"),
    (
        "The server manages its memory itself",
        "activedefrag active-defrag-cycle-max active-defrag-cycle-min active-defrag-ignore-bytes \
         active-defrag-max-scan-fields active-defrag-threshold-lower active-defrag-threshold-upper \
         active-expire-effort activerehashing disable-thp jemalloc-bg-thread lazyfree-lazy-eviction \
         lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush \
         list-compress-depth list-max-ziplist-entries list-max-ziplist-value maxmemory-eviction-tenacity",
    ),
    (
        "The server schedules its work itself",
        "dynamic-hz io-threads io-threads-do-reads max-new-connections-per-cycle \
         max-new-tls-connections-per-cycle aof-rewrite-incremental-fsync rdb-save-incremental-fsync \
         aof-disable-auto-gc key-load-delay loading-process-events-interval-bytes",
    ),
    (
        "This is left to whatever starts the server",
        "supervised oom-score-adj oom-score-adj-values server_cpulist bio_cpulist aof_rewrite_cpulist \
         bgsave_cpulist server-cpulist bio-cpulist aof-rewrite-cpulist bgsave-cpulist socket-mark-id \
         syslog-enabled syslog-facility syslog-ident locale-collate",
    ),
    (
        "The log, INFO and the process title have one form",
        "always-show-logo set-proc-title proc-title-template crash-log-enabled crash-memcheck-enabled \
         ignore-warnings hide-user-data-from-log latency-tracking-info-percentiles watchdog-period \
         use-exit-on-panic",
    ),
    ("RESTORE always checks its payload", "sanitize-dump-payload"),
    ("A script is always logged as its effects", "lua-replicate-commands"),
    (
        "TLS uses only elliptic-curve key exchange and AEAD ciphers, with a fixed session lifetime",
        "tls-ciphers tls-dh-params-file tls-session-cache-timeout",
    ),
];

/// A setting that cannot be ignored safely.
pub(crate) struct Refused {
    pub name: &'static str,
    /// The values that ask for nothing. CONFIG GET shows the first.
    pub harmless: &'static [&'static str],
    pub reason: &'static str,
}

pub(crate) const REFUSED: &[Refused] = &[
    Refused { name: "cluster-enabled", harmless: &["no"], reason: "this server has no cluster mode" },
    Refused { name: "sentinel", harmless: &[], reason: "this server cannot be a Sentinel" },
    Refused { name: "loadmodule", harmless: &[], reason: "this server cannot load modules" },
    Refused {
        name: "tls-key-file-pass",
        harmless: &[""],
        reason: "this server cannot read an encrypted key; decrypt it with `openssl pkey`",
    },
];

#[derive(Clone, Copy)]
pub(crate) enum Foreign {
    Ignored { reason: &'static str },
    Refused(&'static Refused),
}

impl Foreign {
    pub fn all() -> impl Iterator<Item = (&'static str, Foreign)> {
        let ignored = IGNORED
            .iter()
            .flat_map(|(reason, names)| names.split(' ').map(|name| (name, Foreign::Ignored { reason })));
        let refused = REFUSED.iter().map(|row| (row.name, Foreign::Refused(row)));
        ignored.chain(refused)
    }

    pub fn find(name: &[u8]) -> Option<(&'static str, Foreign)> {
        Self::all().find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes()))
    }

    /// Fails with the reason if going on without `value` would not be safe.
    pub fn tolerate(self, value: &[u8]) -> Result<(), &'static str> {
        match self {
            Self::Refused(row)
                if !row.harmless.iter().any(|ok| value.eq_ignore_ascii_case(ok.as_bytes())) =>
            {
                Err(row.reason)
            }
            _ => Ok(()),
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Ignored { reason } | Self::Refused(&Refused { reason, .. }) => reason,
        }
    }
}
