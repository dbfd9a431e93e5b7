//! A snapshot, then a rewrite, under a real cgroup at 70%, while every key is being overwritten. Needs root.

use std::io;
use std::time::{Duration, Instant};

use pcache_testkit::overwrite::{Overwriter, Shape};
use pcache_testkit::{Cgroup, Client, Server};

use crate::contenders::{Bench, Contender};
use crate::probes::wait_for_child;
use crate::table::rounded;

const MIB: u64 = 1 << 20;

pub fn run(bench: &Bench) {
    let names: Vec<_> = bench.contenders.iter().map(|contender| contender.name).collect();
    println!("| Limit | Data | {} |\n|---|---|{}", names.join(" | "), "---|".repeat(names.len()));
    for (limit_name, limit) in [("256 MiB", 256 * MIB), ("1 GiB", 1024 * MIB), ("4 GiB", 4096 * MIB)] {
        for (data_name, shape, disk_rate) in [
            ("100 B strings", Shape::SmallStrings, None),
            ("100 kB strings", Shape::LargeStrings, None),
            ("one hash", Shape::OneHash, None),
            ("shifting sizes", Shape::ShiftingSizes, None),
            ("100 kB strings, slow disk", Shape::LargeStrings, Some(limit / 10)),
        ] {
            if bench.wants(&format!("{limit_name} {data_name}")) {
                let results: Vec<_> = bench
                    .contenders
                    .iter()
                    .map(|contender| trial(contender, limit, shape, disk_rate))
                    .collect();
                println!("| {limit_name} | {data_name} | {} |", results.join(" | "));
            }
        }
    }
}

fn trial(contender: &Contender, limit: u64, shape: Shape, disk_bytes_per_second: Option<u64>) -> String {
    let (mut cgroup, maxmemory) = (Cgroup::with_memory_limit(limit), limit / 100 * 70);
    let policy = shape.eviction_policy();
    let mut server = contender.server(&format!(
        "--maxmemory {maxmemory} --maxmemory-policy {policy} --auto-aof-rewrite-percentage 0"
    ));
    disk_bytes_per_second.into_iter().for_each(|rate| cgroup.limit_disk_writes(&server.dir(), rate));
    cgroup.confine(&mut server);
    server.start();
    let outcome = overwrite_and_save(&server, shape, maxmemory, &cgroup);
    server.kill();
    match outcome {
        _ if cgroup.oom_kills() > 0 => "**killed**".into(),
        Err(error) => format!("**failed**: {error}"),
        Ok((writer, report)) => check_files(&server, &writer)
            .map_or_else(|problem| format!("**bad file**: {problem}"), |()| report),
    }
}

fn overwrite_and_save(
    server: &Server,
    shape: Shape,
    maxmemory: u64,
    cgroup: &Cgroup,
) -> io::Result<(Overwriter, String)> {
    let mut client = server.client();
    let writer = Overwriter::fill(shape, maxmemory, &mut client)?;
    let load = writer.clone().start(server.client());
    while load.written_bytes() < shape.warm_up_bytes(maxmemory) && !load.has_failed() {
        std::thread::sleep(Duration::from_millis(10));
    }
    let started = Instant::now();
    let jobs = [&["BGSAVE"][..], &["CONFIG", "SET", "appendonly", "yes"]].into_iter().try_for_each(|job| {
        client.try_call(job)?;
        wait_for_child(&mut client)?;
        if cgroup.oom_kills() > 0 { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(()) }
    });
    let seconds = started.elapsed().as_secs_f64();
    load.stop().and(jobs)?;
    Ok((writer, format!("{} s{}", rounded(seconds), held(&mut client))))
}

fn held(client: &mut Client) -> String {
    let info = client.info();
    match (
        info.get("writers_held_total_ms"),
        info.get("writers_held_max_ms"),
        info.get("children_cancelled_for_memory"),
    ) {
        (Some(total), Some(longest), Some(cancelled)) => {
            format!("; held {total} ms, at most {longest} ms at once; {cancelled} cancelled")
        }
        _ => String::new(),
    }
}

/// Each file must load and show one moment.
fn check_files(server: &Server, writer: &Overwriter) -> Result<(), String> {
    let base = std::fs::read_dir(server.file("appendonlydir")).map_err(|error| error.to_string())?;
    let base =
        base.flatten().map(|file| file.path()).find(|path| path.to_string_lossy().ends_with(".base.rdb"));
    for file in [server.file("dump.rdb"), base.ok_or("there is no AOF base")?] {
        // The command ends with the program, after the cgroup's wrapper.
        let mut reader = Server::new(server.command.last().expect("a program"), &[]);
        std::fs::rename(file, reader.file("dump.rdb")).map_err(|error| error.to_string())?;
        reader.try_start().map_err(|status| format!("loading ended with {status}"))?;
        writer.check_point_in_time(&mut reader.client())?;
    }
    Ok(())
}
