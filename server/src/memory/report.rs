//! INFO memory and the MEMORY command.

use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Result};
use pcache_keyspace::Db;
use pcache_protocol::Reply;

use super::meter::Process;
use crate::client::ClientId;
use crate::commands::Fields;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let memory = |usage, handler: Handler| row(Group::SERVER, usage, 2, Flags::empty(), handler);
    vec![
        memory("memory|stats", stats).summary("Breaks down the memory in use"),
        memory("memory|doctor", doctor).summary("Points out memory problems"),
        memory("memory|purge", purge).summary("Returns unused memory to the system now"),
        memory("memory|malloc-stats", malloc_stats).summary("Reports the allocator's totals"),
    ]
}

struct Usage {
    used: usize,
    peak: usize,
    resident: usize,
    clients: usize,
    overhead: usize,
}

impl Usage {
    fn of(server: &mut Server) -> Self {
        server.measure_memory();
        let used = server.used_memory();
        let clients = server.clients.iter().map(|(_, client)| client.memory_bytes()).sum();
        let indexes: usize = server.store.keyspace.dbs.iter().map(Db::index_bytes).sum();
        let resident = Process::read().map_or(0, |process| process.resident_bytes as usize);
        let (stream_bytes, _) = server.replication.buffer_bytes(server.config.repl_backlog_size);
        let overhead = used.min(server.memory.startup_bytes + clients + indexes + stream_bytes);
        Self { used, peak: server.memory.peak_bytes, resident, clients, overhead }
    }

    fn dataset(&self) -> usize {
        self.used - self.overhead
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub fn info(server: &mut Server, fields: &mut Fields) {
    let usage = Usage::of(server);
    let system = rustix::system::sysinfo();
    let (memory, dbs) = (&server.memory, &server.store.keyspace.dbs);
    // The arenas are an allocator too.
    let arena_used: usize = dbs.iter().map(Db::arena_used_bytes).sum();
    let arena_footprint: usize = dbs.iter().map(Db::arena_footprint_bytes).sum();
    let allocated = memory.allocator.last_read.allocated_bytes + arena_used;
    let active = memory.allocator.last_read.active_bytes + arena_footprint;
    let resident = memory.allocator.last_read.resident_bytes + arena_footprint;
    fields.bytes("used_memory", usage.used as u64);
    fields.bytes("used_memory_rss", usage.resident as u64);
    fields.bytes("used_memory_peak", usage.peak as u64);
    fields.add("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(usage.used, usage.peak)));
    fields.add("used_memory_overhead", usage.overhead);
    fields.add("used_memory_startup", memory.startup_bytes);
    fields.add("used_memory_dataset", usage.dataset());
    let net = usage.used.saturating_sub(memory.startup_bytes);
    fields.add("used_memory_dataset_perc", format_args!("{:.2}%", 100.0 * ratio(usage.dataset(), net)));
    fields.add("allocator_allocated", allocated);
    fields.add("allocator_active", active);
    fields.add("allocator_resident", resident);
    fields.bytes("total_system_memory", system.totalram * u64::from(system.mem_unit));
    server.scripting.add_memory_info(fields);
    fields.bytes("maxmemory", server.config.maxmemory);
    fields.add("maxmemory_policy", server.config.maxmemory_policy.as_str());
    for (ratio_name, bytes_name, part, whole) in [
        ("allocator_frag_ratio", "allocator_frag_bytes", active, allocated),
        ("allocator_rss_ratio", "allocator_rss_bytes", resident, active),
        ("rss_overhead_ratio", "rss_overhead_bytes", usage.resident, resident),
        ("mem_fragmentation_ratio", "mem_fragmentation_bytes", usage.resident, usage.used),
    ] {
        fields.add(ratio_name, format_args!("{:.2}", ratio(part, whole)));
        fields.add(bytes_name, part as i64 - whole as i64);
    }
    let (stream_bytes, lag_bytes) = server.replication.buffer_bytes(server.config.repl_backlog_size);
    fields.add("mem_not_counted_for_evict", lag_bytes);
    fields.add("mem_replication_backlog", stream_bytes - lag_bytes);
    fields.add("mem_total_replication_buffers", stream_bytes);
    fields.add("mem_clients_slaves", lag_bytes);
    fields.add("mem_clients_normal", usage.clients);
    fields.add("mem_aof_buffer", server.unwritten_log_bytes());
    fields.add("mem_allocator", "jemalloc");
    fields.add("lazyfree_pending_objects", memory.freer.sent() - memory.freer.freed());
    fields.add("lazyfreed_objects", memory.freer.freed());
    server.guard_info(fields);
}

fn stats(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let usage = Usage::of(server);
    let (keys, startup) = (server.store.keyspace.key_count(), server.memory.startup_bytes);
    let net = usage.used.saturating_sub(startup);
    let dbs: Vec<_> = server.store.keyspace.dbs.iter().enumerate().filter(|(_, db)| !db.is_empty()).collect();
    reply.map(12 + dbs.len());
    reply.field("peak.allocated").integer(usage.peak);
    reply.field("total.allocated").integer(usage.used);
    reply.field("startup.allocated").integer(startup);
    reply.field("clients.normal").integer(usage.clients);
    for (number, db) in dbs {
        reply.field(format!("db.{number}")).map(2);
        reply.field("overhead.hashtable.main").integer(db.index_bytes());
        // Expiry needs no table of its own.
        reply.field("overhead.hashtable.expires").integer(0);
    }
    reply.field("overhead.total").integer(usage.overhead);
    reply.field("keys.count").integer(keys);
    reply.field("keys.bytes-per-key").integer(net.checked_div(keys).unwrap_or(0));
    reply.field("dataset.bytes").integer(usage.dataset());
    reply.field("dataset.percentage").double(100.0 * ratio(usage.dataset(), net));
    reply.field("peak.percentage").double(100.0 * ratio(usage.used, usage.peak));
    reply.field("fragmentation").double(ratio(usage.resident, usage.used));
    reply.field("fragmentation.bytes").integer(usage.resident as i64 - usage.used as i64);
    Ok(())
}

fn doctor(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    const NOTICEABLE_BYTES: usize = 32 << 20;
    let Usage { used, peak, resident, clients, .. } = Usage::of(server);
    let findings = [
        (
            peak > used + (used / 2).max(NOTICEABLE_BYTES),
            format!("Use once peaked at {peak} bytes, and is {used} now.\n"),
        ),
        (
            resident > used + (used / 2).max(NOTICEABLE_BYTES),
            format!("{resident} bytes are resident for {used} in use. MEMORY PURGE may help.\n"),
        ),
        (
            clients > (used / 4).max(NOTICEABLE_BYTES),
            format!("Clients hold {clients} bytes. CLIENT LIST shows which.\n"),
        ),
    ];
    let report: String = findings.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
    reply.verbatim(
        *b"txt",
        if report.is_empty() { b"No memory problem was found.\n" } else { report.as_bytes() },
    );
    Ok(())
}

fn purge(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.finish_freeing();
    for db in &mut server.store.keyspace.dbs {
        while db.compact() {}
    }
    super::allocator::purge();
    reply.ok();
    Ok(())
}

fn malloc_stats(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.measure_memory();
    let totals = server.memory.allocator.last_read;
    let (allocated, active, resident) = (totals.allocated_bytes, totals.active_bytes, totals.resident_bytes);
    reply.verbatim(
        *b"txt",
        format!("Allocated: {allocated}, active: {active}, resident: {resident}\n").as_bytes(),
    );
    Ok(())
}
