//! The memory cgroup that limits this process, in version 1 or 2, and what it holds that cannot be reclaimed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Version 1 says "no limit" with a number near 2^63.
const NO_LIMIT_BYTES: u64 = 1 << 60;

/// What differs between the versions.
#[derive(Debug, PartialEq, Eq)]
struct Version {
    limit_file: &'static str,
    usage_file: &'static str,
    /// The lines of memory.stat for what the kernel can drop: file pages, and caches of its own.
    cache: &'static [&'static str],
    /// Those for the file pages that it must write first.
    dirty: &'static [&'static str],
}

const V1: Version = Version {
    limit_file: "memory.limit_in_bytes",
    usage_file: "memory.usage_in_bytes",
    cache: &["total_inactive_file", "total_active_file"],
    dirty: &["total_dirty", "total_writeback"],
};

const V2: Version = Version {
    limit_file: "memory.max",
    usage_file: "memory.current",
    cache: &["inactive_file", "active_file", "slab_reclaimable"],
    dirty: &["file_dirty", "file_writeback"],
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charge {
    /// What would be left if the kernel dropped all that it could, right now.
    pub pinned_bytes: u64,
    /// The part of that which is file data on its way to the disk.
    pub dirty_bytes: u64,
}

struct Level {
    limit: File,
    usage: File,
    stat: File,
}

pub struct Cgroup {
    version: &'static Version,
    /// Our own cgroup, then its ancestors.
    levels: Vec<Level>,
    tightest: usize,
}

impl Cgroup {
    pub fn find() -> Option<Self> {
        let read = |path| std::fs::read_to_string(path).ok();
        let (version, mount, own) = locate(&read("/proc/self/cgroup")?, &read("/proc/self/mountinfo")?)?;
        let open = |dir: &Path| {
            let file = |name| File::open(dir.join(name)).ok();
            Some(Level {
                limit: file(version.limit_file)?,
                usage: file(version.usage_file)?,
                stat: file("memory.stat")?,
            })
        };
        let levels = own.ancestors().take_while(|dir| dir.starts_with(&mount)).filter_map(open).collect();
        Some(Self { version, levels, tightest: 0 })
    }

    /// Read anew each time, since Kubernetes resizes a running container.
    pub fn limit_bytes(&mut self) -> Option<u64> {
        let limits =
            self.levels.iter().enumerate().filter_map(|(at, level)| Some((number(&level.limit)?, at)));
        let (limit, level) = limits.min().filter(|&(limit, _)| limit < NO_LIMIT_BYTES)?;
        self.tightest = level;
        Some(limit)
    }

    /// Of the cgroup whose limit was last read.
    pub fn charge(&self) -> Option<Charge> {
        let level = self.levels.get(self.tightest)?;
        let mut buffer = [0; 8192];
        // In this order, page cache that grows in between is counted as pinned rather than the reverse.
        let stat = text(&level.stat, &mut buffer)?;
        Some(charge(self.version, number(&level.usage)?, stat))
    }
}

fn text<'a>(file: &File, buffer: &'a mut [u8]) -> Option<&'a str> {
    let len = file.read_at(buffer, 0).ok()?;
    str::from_utf8(&buffer[..len]).ok()
}

fn number(file: &File) -> Option<u64> {
    text(file, &mut [0; 32])?.trim().parse().ok()
}

fn charge(version: &Version, usage_bytes: u64, stat: &str) -> Charge {
    let sum = |names: &[&str]| -> u64 {
        let lines = stat.lines().filter_map(|line| line.split_once(' '));
        lines
            .filter(|(name, _)| names.contains(name))
            .filter_map(|(_, bytes)| bytes.parse::<u64>().ok())
            .sum()
    };
    let dirty_bytes = sum(version.dirty);
    Charge {
        pinned_bytes: usage_bytes.saturating_sub(sum(version.cache).saturating_sub(dirty_bytes)),
        dirty_bytes,
    }
}

/// The version, where it is mounted, and our folder in it, from /proc/self/cgroup and /proc/self/mountinfo.
fn locate(membership: &str, mounts: &str) -> Option<(&'static Version, PathBuf, PathBuf)> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let hierarchies = || membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let (version, path) = match hierarchies().find(|(controllers, _)| has_memory(controllers)) {
        Some((_, path)) => (&V1, path),
        None => (&V2, hierarchies().find(|(controllers, _)| controllers.is_empty())?.1),
    };
    // The last mount hides earlier ones at the same place.
    mounts.lines().rev().find_map(|line| {
        let (place, source) = line.split_once(" - ")?;
        let is_ours = match source.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup", _, options] => *version == V1 && has_memory(options),
            ["cgroup2", ..] => *version == V2,
            _ => false,
        };
        let mut fields = place.split(' ').skip(3).filter(|_| is_ours);
        let (root, mount) = (fields.next()?, Path::new(fields.next()?));
        // A container sees only its own part of the tree.
        Some((version, mount.to_owned(), mount.join(Path::new(path).strip_prefix(root).ok()?)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_folder_is_found_on_a_host_and_in_a_container() {
        let v1 = "36 32 0:33 /pods/a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n";
        let v2 = "42 32 0:39 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw,nsdelegate\n";
        let found =
            |membership, mounts: &str| locate(membership, mounts).map(|(version, _, own)| (version, own));
        assert_eq!(
            found("4:memory:/pods/a\n0::/\n", &[v1, v2].concat()),
            Some((&V1, "/sys/fs/cgroup/memory".into()))
        );
        assert_eq!(
            found("0::/system.slice/cache\n", v2),
            Some((&V2, "/sys/fs/cgroup/system.slice/cache".into()))
        );
        assert_eq!(found("4:memory:/elsewhere\n", v1), None);
    }

    #[test]
    fn clean_page_cache_is_not_pinned_but_dirty_is() {
        let stat =
            "anon 500\nfile 400\nfile_dirty 30\nfile_writeback 20\ninactive_file 300\nactive_file 100\n";
        assert_eq!(charge(&V2, 1000, stat), Charge { pinned_bytes: 650, dirty_bytes: 50 });
    }
}
