//! Measures how much more memory the server may use before the kernel ends it, or before `memory-limit`.

use super::cgroup::{Cgroup, Charge};

/// What the running child last said of the pages that it alone holds, and when it measured them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ChildPages {
    pub private_bytes: u64,
    pub measured_ms: u64,
}

pub struct Meter {
    cgroup: Option<Cgroup>,
    cgroup_limit: Option<u64>,
    own_limit: Option<u64>,
    /// The child's last word, and our count of page faults at the reading before we saw it.
    child_seen: Option<(ChildPages, u64)>,
    last_faults: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub headroom_bytes: u64,
    pub dirty_bytes: u64,
}

impl Meter {
    pub fn new() -> Self {
        Self { cgroup: Cgroup::find(), cgroup_limit: None, own_limit: None, child_seen: None, last_faults: 0 }
    }

    /// `setting` is `memory-limit`.
    pub fn refresh_limit(&mut self, setting: u64) -> Option<u64> {
        self.cgroup_limit = self.cgroup.as_mut().and_then(Cgroup::limit_bytes);
        self.own_limit = Some(setting).filter(|&bytes| bytes > 0);
        self.cgroup_limit.into_iter().chain(self.own_limit).min()
    }

    /// `None` without a limit.
    pub fn read(&mut self, child: Option<ChildPages>) -> Option<Reading> {
        let by_cgroup = self.cgroup_limit.and_then(|limit| {
            let Charge { pinned_bytes, dirty_bytes } = self.cgroup.as_ref()?.charge()?;
            Some(Reading { headroom_bytes: limit.saturating_sub(pinned_bytes), dirty_bytes })
        });
        let by_setting = self.own_limit.and_then(|limit| {
            Some(Reading { headroom_bytes: limit.saturating_sub(self.own_bytes(child)?), dirty_bytes: 0 })
        });
        by_cgroup.into_iter().chain(by_setting).min_by_key(|reading| reading.headroom_bytes)
    }

    /// At least what the server and its child hold. The child's word is old, but no page has been copied since
    /// without a fault of ours.
    fn own_bytes(&mut self, child: Option<ChildPages>) -> Option<u64> {
        let Process { resident_bytes, faults } = Process::read()?;
        let faults_before = std::mem::replace(&mut self.last_faults, faults);
        self.child_seen = child.map(|pages| match self.child_seen {
            Some(seen) if seen.0 == pages => seen,
            Some(_) => (pages, faults_before),
            None => (pages, faults),
        });
        let copied =
            self.child_seen.map_or(0, |(pages, since)| pages.private_bytes + (faults - since) * page_bytes());
        Some(resident_bytes + copied)
    }
}

fn page_bytes() -> u64 {
    rustix::param::page_size() as u64
}

pub struct Process {
    pub resident_bytes: u64,
    faults: u64,
}

impl Process {
    pub fn read() -> Option<Self> {
        let [faults, pages] = crate::process::status_fields([10, 24])?;
        Some(Self { resident_bytes: pages * page_bytes(), faults })
    }
}
