//! What the operator itself costs.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;

/// The field of /proc/self/status, the metric and its meaning.
const MEMORY: [(&str, &str, &str); 2] = [
    ("VmRSS:", "memory_resident_bytes", "The operator's resident memory."),
    ("VmHWM:", "memory_resident_peak_bytes", "The most that it has had."),
];

#[derive(Debug)]
pub struct Process;

impl Collector for Process {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        for (field, name, meaning) in MEMORY {
            let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
            let Some(kibibytes) = value.and_then(|value| value.trim().parse::<i64>().ok()) else { continue };
            let gauge = ConstGauge::new(kibibytes * 1024);
            gauge.encode(encoder.encode_descriptor(name, meaning, None, gauge.metric_type())?)?;
        }
        let Some(counter) = cpu_seconds().map(ConstCounter::new) else { return Ok(()) };
        counter.encode(encoder.encode_descriptor(
            "cpu_seconds",
            "CPU time used.",
            None,
            counter.metric_type(),
        )?)
    }
}

fn cpu_seconds() -> Option<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The user and the system time are the 12th and 13th fields after the program's name.
    let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    let ticks: u64 = times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
}
