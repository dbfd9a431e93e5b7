//! INFO replication and ROLE.

use pcache_commands::{Args, Result};
use pcache_fence::Role;
use pcache_protocol::Reply;

use super::link::{Source, Stage, Upstream};
use super::replicas::Phase;
use super::{Replication, fence};
use crate::client::ClientId;
use crate::commands::Fields;
use crate::server::Server;

impl Replication {
    /// An instance with no role counts as a replica, so that no client takes it for the primary.
    pub fn role_name(&self) -> &'static str {
        if self.is_primary { "master" } else { "slave" }
    }
}

pub fn info(server: &mut Server, fields: &mut Fields) {
    let (replication, config) = (&server.replication, &server.config);
    let history = &replication.history;
    fields.add("role", replication.role_name());
    if !replication.is_primary {
        link(server, fields);
    }
    replicas(server, fields);
    fields.add("master_failover_state", replication.failover_state());
    fields.add("master_replid", &history.id);
    fields.add("master_replid2", history.previous.as_ref().map_or("0".repeat(40), |(id, _)| id.clone()));
    fields.add("master_repl_offset", history.offset());
    fields.add("second_repl_offset", history.previous.as_ref().map_or(-1, |(_, end)| *end as i64 + 1));
    fields.add("repl_backlog_active", u8::from(history.is_kept));
    fields.add("repl_backlog_size", config.repl_backlog_size);
    fields
        .add("repl_backlog_first_byte_offset", if history.is_kept { history.backlog.start() + 1 } else { 0 });
    fields.add("repl_backlog_histlen", history.offset() - history.backlog.start());
    fields.add("repl_writers_slowed", u8::from(replication.pace.is_slowing()));
    fencing(server, fields);
}

fn link(server: &Server, fields: &mut Fields) {
    let (replication, now) = (&server.replication, server.clock.now);
    let upstream = replication.upstream.as_ref();
    if let Some(Upstream { address, .. }) = upstream {
        fields.add("master_host", &address.host);
        fields.add("master_port", address.port);
    }
    let seconds_since = |at: std::time::Instant| (now - at).as_secs() as i64;
    let stage = upstream.map(|upstream| &upstream.stage);
    let heard_at = if let Some(Stage::Up(session)) = stage { Some(session.heard_at) } else { None };
    fields.add("master_link_status", if heard_at.is_some() { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", heard_at.map_or(-1, seconds_since));
    let is_syncing = matches!(stage, Some(Stage::Connecting { is_syncing: true, .. }));
    fields.add("master_sync_in_progress", u8::from(is_syncing));
    fields.add("slave_repl_offset", replication.history.offset());
    if let Some(upstream) = upstream.filter(|_| heard_at.is_none()) {
        fields.add("master_link_down_since_seconds", upstream.down_since.map_or(-1, seconds_since));
        if let Some(error) = &upstream.last_error {
            fields.add("master_link_error", error.replace(char::is_control, " "));
        }
    }
    fields.add("slave_read_only", u8::from(server.config.replica_read_only || replication.fencing.is_some()));
}

fn replicas(server: &Server, fields: &mut Fields) {
    let replication = &server.replication;
    fields.add("connected_slaves", replication.replicas.len());
    if server.config.min_replicas_to_write > 0 && server.config.min_replicas_max_lag > 0 {
        fields.add("min_slaves_good_slaves", replication.gate.good_replicas);
    }
    for (number, replica) in replication.replicas.iter().enumerate() {
        let state = match replica.phase {
            Phase::AwaitingChild => "wait_bgsave",
            Phase::Receiving | Phase::Loading => "send_bulk",
            Phase::Online => "online",
        };
        let (ip, port, lag) = (&replica.ip, replica.port, (server.clock.now - replica.acked_at).as_secs());
        fields.add(
            format_args!("slave{number}"),
            format_args!("ip={ip},port={port},state={state},offset={},lag={lag}", replica.applied),
        );
    }
    if let Some(least) = replication.online().map(|replica| replica.applied).min() {
        fields.add("repl_max_lag_bytes", replication.history.offset() - least);
    }
}

fn fencing(server: &Server, fields: &mut Fields) {
    let replication @ Replication { fencing: Some(fencing), upstream, .. } = &server.replication else {
        return;
    };
    let (fence, now, position) = (&fencing.fence, fence::now(), replication.position());
    let role = match fence.role() {
        Role::None => "none",
        Role::Primary(_) => "primary",
        Role::Replica if upstream.as_ref().is_some_and(|upstream| upstream.source == Source::Plain) => {
            "importing"
        }
        Role::Replica => "replica",
    };
    fields.add("fence_cache", fence.cache());
    fields.add("fence_epoch", fence.epoch());
    fields.add("fence_role", role);
    fields.add("fence_data_epoch", position.epoch);
    fields.add("fence_data_offset", position.offset);
    fields.add("fence_caught_up", u8::from(fencing.has_caught_up));
    fields.add("fence_promise_ms", fence.promise_left(now).as_nanos().div_ceil(1_000_000));
    fields.add("fence_clock_ms", now.as_millis());
    fields.add("fence_disk_failing", u8::from(server.check_disk_health().is_err()));
    if let Some(primary) = fence.primary() {
        fields.add("fence_quorum", primary.terms().quorum);
        fields.add("fence_mode", if primary.terms().is_sync { "sync" } else { "async" });
        fields.add("fence_followers", primary.followers(now));
        fields.add("fence_writable", u8::from(replication.is_writable(server.clock.now)));
    }
}

pub fn role(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let replication = &server.replication;
    let offset = replication.history.offset();
    if replication.is_primary {
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        reply.array(replication.online().count());
        for replica in replication.online() {
            reply.bulk_array([replica.ip.clone(), replica.port.to_string(), replica.applied.to_string()]);
        }
        return Ok(());
    }
    let upstream = replication.upstream.as_ref();
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(upstream.map_or("", |upstream| &upstream.address.host));
    reply.integer(upstream.map_or(0, |upstream| upstream.address.port));
    reply.bulk(match upstream.map(|upstream| &upstream.stage) {
        None => "none",
        Some(Stage::Waiting { .. }) => "connect",
        Some(Stage::Connecting { is_syncing: false, .. }) => "connecting",
        Some(Stage::Connecting { is_syncing: true, .. }) => "sync",
        Some(Stage::Up(_)) => "connected",
    });
    reply.integer(if replication.is_link_up() { offset as i64 } else { -1 });
    Ok(())
}
