//! The settings table. Parsing, CONFIG and docs/settings.md all come from these rows.
//!
//! A row is here only if the server gives it its effect. Redis's other settings are in [`crate::foreign`].

use std::path::PathBuf;

use crate::compound::*;
use crate::setting::*;
use crate::syntax::*;
use crate::values::*;

const I32: i64 = i32::MAX as i64;
const I64: i64 = i64::MAX;

settings! {
    "Network" {
        /// Addresses to listen on. `*` is all IPv4, `::*` all IPv6, and a leading `-` makes one optional.
        bind: Vec<BindAddress> = "* -::*", Addresses, LIVE;
        /// The TCP port. 0 turns plain TCP off.
        port: u16 = "6379", Int(0, 65535), LIVE;
        /// While the default user has no password, serve only loopback and the Unix socket.
        protected_mode: bool = "yes", YesNo, LIVE;
        /// How many connections may wait to be accepted.
        tcp_backlog: u32 = "511", Int(0, I32), FIXED;
        /// Seconds of silence before TCP probes a client. 0 is off.
        tcp_keepalive: u64 = "300", Int(0, I32), LIVE;
        /// Close a client that has been idle for this many seconds. 0 is never.
        timeout: u64 = "0", Int(0, I32), LIVE;
        /// Also listen on this Unix socket.
        unixsocket: Option<PathBuf> = "", OptionalPath, FIXED;
        /// The Unix socket's file mode. 0 leaves it to the umask.
        unixsocketperm: u32 = "0", FileMode, FIXED;
    }
    "Process" {
        /// Detach from the terminal and run in the background.
        daemonize: bool = "no", YesNo, FIXED;
        /// Write the process id to this file.
        pidfile: Option<PathBuf> = "", OptionalPath, FIXED;
        /// Append the log to this file instead of standard output.
        logfile: Option<PathBuf> = "", OptionalPath, FIXED;
        /// The least important messages that are logged.
        loglevel: LogLevel = "notice", OneOf, LIVE;
        /// How many numbered databases there are.
        databases: usize = "16", Int(1, 1 << 20), FIXED;
        /// How many times a second background work runs, such as expiry.
        hz: u32 = "10", Clamped(1, 500), LIVE;
        /// The SHUTDOWN options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = "default", ShutdownOptions, LIVE;
        /// The SHUTDOWN options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = "default", ShutdownOptions, LIVE;
    }
    "Snapshots" {
        /// The directory for the RDB and the AOF, and the start of relative paths.
        dir: PathBuf = ".", Directory, LIVE | PROTECTED;
        /// The RDB's name.
        dbfilename: String = "dump.rdb", FileName("dbfilename"), LIVE | PROTECTED;
        /// Save when any pair is met. Several lines add up, and `""` turns saving off.
        save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints, LIVE;
        /// Refuse writes while save points are set and the last background save has failed.
        stop_writes_on_bgsave_error: bool = "yes", YesNo, LIVE;
        /// Compress strings in the RDB with LZF.
        rdbcompression: bool = "yes", YesNo, LIVE;
        /// Write the RDB's CRC-64, and check it when loading.
        rdbchecksum: bool = "yes", YesNo, FIXED;
        /// Microseconds to wait after saving each key, for tests. -N waits one microsecond every N keys.
        rdb_key_save_delay: i64 = "0", Int(-I32 - 1, I32), LIVE;
    }
    "Append-only file" {
        /// Log every write, and load that log at start.
        appendonly: bool = "no", YesNo, LIVE;
        /// What the names of the AOF's parts start with.
        appendfilename: String = "appendonly.aof", FileName("appendfilename"), FIXED;
        /// The directory inside `dir` that holds the AOF's parts.
        appenddirname: String = "appendonlydir", FileName("appenddirname"), FIXED;
        /// When the log is forced to disk: each second, before each reply, or when the kernel likes.
        appendfsync: AppendFsync = "everysec", OneOf, LIVE;
        /// Do not force the log to disk while a save or rewrite runs.
        no_appendfsync_on_rewrite: bool = "no", YesNo, LIVE;
        /// Rewrite the log when it has grown by this much since the last rewrite. 0 is never.
        auto_aof_rewrite_percentage: u64 = "100", Int(0, I32), LIVE;
        /// A smaller log is not rewritten automatically.
        auto_aof_rewrite_min_size: u64 = "64mb", Size(0), LIVE;
        /// Start from the intact part of a log whose end is torn, rather than stop.
        aof_load_truncated: bool = "yes", YesNo, LIVE;
        /// Rewrite the log as an RDB rather than as commands.
        aof_use_rdb_preamble: bool = "yes", YesNo, LIVE;
        /// Note the time in the log, so that it can be cut at a chosen second.
        aof_timestamp_enabled: bool = "no", YesNo, LIVE;
    }
    "Replication" {
        /// Be a replica of this server. REPLICAOF changes it.
        replicaof: Option<Address> = "", HostAndPort, FIXED, "slaveof";
        /// The user that a replica signs in as. Empty is the default user.
        masteruser: Vec<u8> = "", Text, LIVE | SECRET, "primaryuser";
        /// The password that a replica signs in with.
        masterauth: Vec<u8> = "", Text, LIVE | SECRET, "primaryauth";
        /// While `masterauth` is empty, read it from this file for each connection. Not in Redis.
        masterauth_file: Option<PathBuf> = "", OptionalPath, FIXED;
        /// A replica refuses writes.
        replica_read_only: bool = "yes", YesNo, LIVE, "slave-read-only";
        /// A replica answers reads while its link is down.
        replica_serve_stale_data: bool = "yes", YesNo, LIVE, "slave-serve-stale-data";
        /// The address that a replica gives its primary. Empty is the one that it connects from.
        replica_announce_ip: String = "", Word(255), LIVE, "slave-announce-ip";
        /// The port that a replica gives its primary. 0 is the one that it listens on.
        replica_announce_port: u16 = "0", Int(0, 65535), LIVE, "slave-announce-port";
        /// How much of the stream is kept, so that a replica can resume without a full sync.
        repl_backlog_size: u64 = "1mb", Size(1), LIVE;
        /// Seconds without a replica after which a primary stops keeping its stream. 0 is never.
        repl_backlog_ttl: u64 = "3600", Int(0, I64), LIVE;
        /// Seconds between a primary's pings to its replicas.
        repl_ping_replica_period: u64 = "10", Int(1, I32), LIVE, "repl-ping-slave-period";
        /// Seconds of silence after which either side drops a link.
        repl_timeout: u64 = "60", Int(1, I32), LIVE;
        /// Refuse writes while fewer replicas than this have acknowledged lately.
        min_replicas_to_write: usize = "0", Int(0, I32), LIVE, "min-slaves-to-write";
        /// How many seconds count as lately. 0 turns that check off.
        min_replicas_max_lag: u64 = "10", Int(0, I32), LIVE, "min-slaves-max-lag";
        /// Seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout: u64 = "10", Int(0, I32), LIVE;
        /// The cache that this instance belongs to, which turns the fence on. Not in Redis.
        fence_cache: String = "", Word(320), FIXED;
        /// Under the fence, start as the primary unless the last role had peers. Not in Redis.
        fence_alone: bool = "no", YesNo, LIVE;
    }
    "Memory" {
        /// Evict keys or refuse writes above this much memory. 0 is no limit.
        maxmemory: u64 = "0", Size(0), LIVE;
        /// Which keys are evicted at `maxmemory`.
        maxmemory_policy: MaxmemoryPolicy = "noeviction", OneOf, LIVE;
        /// How many keys are compared for each eviction.
        maxmemory_samples: usize = "5", Int(1, I32), LIVE;
        /// Close the hungriest clients when all their buffers together pass this. 0 is a quarter of the memory limit, if any.
        maxmemory_clients: ClientMemory = "0", SizeOrPercent, LIVE;
        /// The higher, the more hits it takes to raise a key's LFU counter.
        lfu_log_factor: u32 = "10", Int(0, I32), LIVE;
        /// Idle minutes for each step down of a key's LFU counter. 0 is never.
        lfu_decay_time: u32 = "1", Int(0, I32), LIVE;
        /// The memory that the server and its child may use together. 0 takes it from the cgroup. Not in Redis.
        memory_limit: u64 = "0", Size(0), LIVE;
    }
    "Encodings" {
        /// The most fields in a packed hash.
        hash_max_listpack_entries: usize = "512", Int(0, I64), LIVE, "hash-max-ziplist-entries";
        /// The longest field or value in a packed hash.
        hash_max_listpack_value: usize = "64", Size(0), LIVE, "hash-max-ziplist-value";
        /// The most elements in a packed list, or -1 to -5 for a size of 4, 8, 16, 32 or 64 KiB.
        list_max_listpack_size: i64 = "-2", Int(-I32 - 1, I32), LIVE, "list-max-ziplist-size";
        /// The most members in a packed set of integers.
        set_max_intset_entries: usize = "512", Int(0, I64), LIVE;
        /// The most members in any other packed set.
        set_max_listpack_entries: usize = "128", Int(0, I64), LIVE;
        /// The longest member in a packed set.
        set_max_listpack_value: usize = "64", Size(0), LIVE;
        /// The most members in a packed sorted set.
        zset_max_listpack_entries: usize = "128", Int(0, I64), LIVE, "zset-max-ziplist-entries";
        /// The longest member in a packed sorted set.
        zset_max_listpack_value: usize = "64", Size(0), LIVE, "zset-max-ziplist-value";
        /// The largest HyperLogLog that stays sparse.
        hll_sparse_max_bytes: usize = "3000", Size(0), LIVE;
        /// The largest node of a stream. 0 is no limit.
        stream_node_max_bytes: usize = "4096", Size(0), LIVE;
        /// The most entries in a node of a stream. 0 is no limit.
        stream_node_max_entries: usize = "100", Int(0, I64), LIVE;
    }
    "Clients" {
        /// The most clients connected at once.
        maxclients: usize = "10000", Int(1, u32::MAX as i64), LIVE;
        /// A user that may have 16 connections beyond `maxclients`, if each begins with its `AUTH`. Not in Redis.
        maxclients_reserve_user: String = "", Word(320), FIXED;
        /// The longest argument in a request, and the longest string value.
        proto_max_bulk_len: usize = "512mb", Size(1 << 20), LIVE;
        /// Close a client whose unprocessed requests pass this.
        client_query_buffer_limit: usize = "1gb", Size(1 << 20), LIVE;
        /// Close a client whose unsent replies pass the hard size, or the soft size for that long. 0 is no limit.
        client_output_buffer_limit: OutputBufferLimits =
            "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", BufferLimits, LIVE;
        /// Which changes to keys are published.
        notify_keyspace_events: KeyspaceEvents = "", EventLetters, LIVE;
        /// The most keys remembered for client-side caching. 0 is no limit.
        tracking_table_max_keys: usize = "1000000", Int(0, I64), LIVE;
        /// Milliseconds that a script runs before other clients are told BUSY. 0 is never.
        busy_reply_threshold: u64 = "5000", Int(0, I64), LIVE, "lua-time-limit";
    }
    "Diagnosis" {
        /// Microseconds that put a command in the slow log. 0 logs all and -1 none.
        slowlog_log_slower_than: i64 = "10000", Int(-1, I64), LIVE;
        /// How many commands the slow log keeps.
        slowlog_max_len: usize = "128", Int(0, I64), LIVE;
        /// Milliseconds that make a pause count for LATENCY. 0 is off.
        latency_monitor_threshold: u64 = "0", Int(0, I64), LIVE;
        /// Keep a histogram of each command's latency.
        latency_tracking: bool = "yes", YesNo, LIVE;
        /// Serve Prometheus metrics at /metrics on this port, without a password. 0 is off. Not in Redis.
        metrics_port: u16 = "0", Int(0, 65535), FIXED;
    }
    "Security" {
        /// The default user's password. Empty means that none is needed.
        requirepass: Vec<u8> = "", Text, LIVE | SECRET;
        /// Take `requirepass` from this file, without its final line break. Not in Redis.
        requirepass_file: Option<PathBuf> = "", OptionalPath, FIXED;
        /// The file of users for start-up, ACL LOAD and ACL SAVE.
        aclfile: Option<PathBuf> = "", OptionalPath, FIXED;
        /// How many refusals ACL LOG keeps.
        acllog_max_len: usize = "128", Int(0, I64), LIVE;
        /// Which channels a new user may use.
        acl_pubsub_default: PubsubDefault = "resetchannels", OneOf, LIVE;
        /// Who may use DEBUG.
        enable_debug_command: Enable = "no", OneOf, FIXED;
        /// Who may change the protected settings.
        enable_protected_configs: Enable = "no", OneOf, FIXED;
    }
    "TLS" {
        /// The TLS port. 0 is off.
        tls_port: u16 = "0", Int(0, 65535), LIVE;
        /// Who may also speak plain text on `tls-port`. Narrowing it closes the others' connections. Not in Redis.
        tls_allow_plaintext: Enable = "no", OneOf, LIVE;
        /// The server's certificate and its chain, in PEM.
        tls_cert_file: Option<PathBuf> = "", OptionalPath, LIVE;
        /// The server's private key, in PEM and not encrypted.
        tls_key_file: Option<PathBuf> = "", OptionalPath, LIVE;
        /// The authorities that sign client certificates, in PEM.
        tls_ca_cert_file: Option<PathBuf> = "", OptionalPath, LIVE;
        /// A directory of further authorities.
        tls_ca_cert_dir: Option<PathBuf> = "", OptionalPath, LIVE;
        /// Whether a client must show a certificate.
        tls_auth_clients: TlsAuthClients = "yes", OneOf, LIVE;
        /// A replica connects to its primary with TLS.
        tls_replication: bool = "no", YesNo, LIVE;
        /// The certificate that a replica shows its primary, if not the server's.
        tls_client_cert_file: Option<PathBuf> = "", OptionalPath, LIVE;
        /// That certificate's private key.
        tls_client_key_file: Option<PathBuf> = "", OptionalPath, LIVE;
        /// The versions allowed. Empty allows both.
        tls_protocols: Vec<TlsProtocol> = "", AnyOf(" "), LIVE;
        /// The TLS 1.3 cipher suites allowed, separated by colons. Empty allows all.
        tls_ciphersuites: Vec<TlsCiphersuite> = "", AnyOf(":"), LIVE;
        /// Choose the cipher suite by the server's order rather than the client's.
        tls_prefer_server_ciphers: bool = "no", YesNo, LIVE;
        /// Let clients resume sessions.
        tls_session_caching: bool = "yes", YesNo, LIVE;
        /// How many sessions are kept for resuming.
        tls_session_cache_size: usize = "20480", Int(0, 1 << 24), LIVE;
    }
}
