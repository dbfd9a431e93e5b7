//! Measures pcache-server beside Redis and Valkey, and prints Markdown tables. See docs/performance.md.

mod chart;
mod contenders;
mod data_sets;
mod eviction;
mod latency;
mod limit;
mod load;
mod probes;
mod table;
mod throughput;

use std::process::ExitCode;

use contenders::Bench;

const USAGE: &str = "\
Usage: pcache-bench SERVER [SUITE ...]

SERVER is the path of a release build of pcache-server. The suites are speed, scale, limit and eviction, and all
run if none is named. limit needs root.

  ROUNDS=5    how many times each speed figure is measured
  ONLY=text   run only the cases whose names contain this, or any of several with | between
  PEERS=no    measure only pcache-server
  CHART=path  where speed writes its chart, if it ran whole";

type Suite = fn(&Bench);

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let suites: [(&str, Suite); _] =
        [("speed", speed), ("scale", data_sets::scale), ("limit", limit::run), ("eviction", eviction::run)];
    let is_known = |name: &String| suites.iter().any(|(known, _)| known == name);
    let Some((server, chosen)) =
        args.split_first().filter(|(server, chosen)| !server.starts_with('-') && chosen.iter().all(is_known))
    else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    let bench = Bench::from_environment(server);
    for (name, run) in suites {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            run(&bench);
        }
    }
    ExitCode::SUCCESS
}

fn speed(bench: &Bench) {
    table::print_heading(bench);
    let rows = [data_sets::rows(bench), throughput::rows(bench), latency::rows(bench)].concat();
    if let Some(path) = std::env::var_os("CHART").filter(|_| bench.is_whole()) {
        std::fs::write(path, chart::draw(&rows)).expect("the chart can be written");
    }
}
