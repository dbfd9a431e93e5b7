//! Keeps a timeline up to date, one round at a time.
//!
//! The server never waits for the archiver. After any failure the archiver lets go of the server's files and
//! forgets what it knew, so a store that is down costs the server no disk, and the next round starts from what
//! the store says.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use super::chores::{Chores, Findings};
use super::ship::{self, View};
use super::{Timeline, Window};
use crate::server::Connection;
use crate::{Error, Repository, Result, Server};

/// How stale `until` may grow while nothing is written. Each refresh is a request to the store.
const HEARTBEAT: SignedDuration = SignedDuration::from_secs(6);
const CHORES_INTERVAL: Duration = Duration::from_secs(3600);
const CHORES_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct ArchiveOptions {
    /// Only timelines with this owner are continued or pruned.
    pub owner: String,
    /// How far back restores must be able to go.
    pub keep: SignedDuration,
}

#[derive(Clone, Debug, Default)]
pub struct ArchiveStatus {
    /// Oldest first.
    pub windows: Vec<Window>,
    /// The timeline that the last round brought up to date, if it succeeded.
    pub current: Option<String>,
    pub problem: Option<Error>,
}

pub struct Archiver {
    repository: Arc<Repository>,
    options: ArchiveOptions,
    following: Option<Following>,
    windows: Option<Vec<Window>>,
    chores: Option<JoinHandle<Result<Findings>>>,
    chores_problem: Option<Error>,
    last_chores: Option<LastChores>,
}

/// Chores are due at once for another timeline or base, and otherwise after a while.
struct LastChores {
    timeline: String,
    base_increment: u64,
    due_again: Instant,
}

struct Following {
    committed: Timeline,
    view: View,
    /// The connection for the next view, which opens while this one is still held.
    spare: Option<Connection>,
}

impl Archiver {
    pub fn new(repository: Repository, options: ArchiveOptions) -> Self {
        let repository = Arc::new(repository);
        Self {
            repository,
            options,
            following: None,
            windows: None,
            chores: None,
            chores_problem: None,
            last_chores: None,
        }
    }

    /// Ships what the server has written since the last round. Call it every few seconds.
    pub fn round(&mut self, server: &Server) -> ArchiveStatus {
        self.collect_chores();
        let outcome = self.ship(server).and_then(|mut following| {
            self.start_chores(server, &mut following)?;
            Ok(following)
        });
        let problem = outcome.as_ref().err().or(self.chores_problem.as_ref()).cloned();
        self.following = outcome.ok();
        let current = self.following.as_ref().map(|following| &following.committed);
        for window in self.windows.iter_mut().flatten() {
            if let Some(timeline) = current.filter(|timeline| timeline.id == window.timeline) {
                window.until = timeline.until;
            }
        }
        let (windows, current) = (self.windows.clone().unwrap_or_default(), current.map(|t| t.id.clone()));
        ArchiveStatus { windows, current, problem }
    }

    fn ship(&mut self, server: &Server) -> Result<Following> {
        let (committed, mut previous, spare) = match self.following.take() {
            Some(Following { committed, view, spare }) => (Some(committed), Some(view), spare),
            None => (self.recall()?, None, None),
        };
        let repository = &self.repository;
        let mut view = View::open(spare.map_or_else(|| server.connect(), Ok)?)?;
        let mut timeline = committed.clone();
        if let Some(known) = &mut timeline
            && !ship::join(repository, known, previous.as_mut(), &mut view)?
        {
            timeline = None;
        }
        let spare = previous.map(|previous| previous.pinned.close()).transpose()?;
        let mut timeline = match timeline {
            Some(timeline) => timeline,
            None => {
                // Recorded before its first segment, so that nothing is stored without an owner.
                let timeline = Timeline::begin(&self.options.owner, view.opened_at, view.first_increment());
                repository.commit(&timeline)?;
                timeline
            }
        };
        ship::catch_up(repository, &mut timeline, &mut view)?;
        let committed = match committed {
            Some(committed) if !is_worth_committing(&committed, &timeline) => committed,
            _ => repository.commit(&timeline).map(|()| timeline)?,
        };
        Ok(Following { committed, view, spare })
    }

    /// The timeline that this owner wrote last.
    fn recall(&mut self) -> Result<Option<Timeline>> {
        let last =
            self.repository.timelines()?.into_iter().rfind(|timeline| timeline.owner == self.options.owner);
        if let Some(timeline) = &last {
            self.repository.drop_uncommitted(timeline)?;
        }
        if self.windows.is_none() {
            self.windows = Some(self.repository.begun_windows()?);
        }
        Ok(last)
    }

    fn start_chores(&mut self, server: &Server, following: &mut Following) -> Result<()> {
        let Following { committed, view, .. } = following;
        let base_increment = view.first_increment();
        let is_done = |last: &LastChores| {
            last.timeline == committed.id
                && last.base_increment == base_increment
                && Instant::now() < last.due_again
        };
        if self.chores.is_some() || self.last_chores.as_ref().is_some_and(is_done) {
            return Ok(());
        }
        let chores = Chores {
            server: server.clone(),
            timeline: committed.clone(),
            base_increment,
            base_fingerprint: view.base_fingerprint()?,
            horizon: view.opened_at.checked_sub(self.options.keep).unwrap_or(Timestamp::MIN),
        };
        let repository = Arc::clone(&self.repository);
        self.chores = Some(std::thread::spawn(move || chores.run(&repository)));
        let due_again = Instant::now() + CHORES_INTERVAL;
        self.last_chores = Some(LastChores { timeline: committed.id.clone(), base_increment, due_again });
        Ok(())
    }

    fn collect_chores(&mut self) {
        let Some(chores) = self.chores.take_if(|chores| chores.is_finished()) else { return };
        match chores.join().expect("chores do not panic") {
            Ok(Findings { windows, damage }) => (self.windows, self.chores_problem) = (Some(windows), damage),
            Err(error) => {
                self.chores_problem = Some(error);
                if let Some(last) = &mut self.last_chores {
                    last.due_again = Instant::now() + CHORES_RETRY;
                }
            }
        }
    }
}

fn is_worth_committing(committed: &Timeline, current: &Timeline) -> bool {
    *committed != Timeline { until: committed.until, ..current.clone() }
        || current.until.duration_since(committed.until) >= HEARTBEAT
}
