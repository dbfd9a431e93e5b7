//! A disk in memory that keeps written and synced state apart, and can fail or die at any step.
//!
//! A power cut keeps any subset of the unsynced directory changes, and of each file its synced bytes and
//! a part of the rest, perhaps followed by zeros. A failed fsync loses the unsynced bytes for good,
//! though they still read back until the power is cut.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;

use crate::disk::{Disk, DiskFile, Stat, split};

type Inode = usize;
type Entry = (Inode, String);
const ROOT: Inode = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    /// This step and all later ones fail without effect: the process is dead.
    DieAt(usize),
    /// This many steps fail, from this one.
    FailAt(usize, usize),
}

#[derive(Clone, Default)]
struct Node {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// `written` is unchanged up to here since the last fsync, good or bad.
    clean_bytes: usize,
    modified_ns: u64,
}

#[derive(Clone)]
struct DirChange {
    inode: Inode,
    from: Option<Entry>,
    to: Option<Entry>,
}

#[derive(Clone)]
struct State {
    nodes: Vec<Node>,
    entries: BTreeMap<Entry, Inode>,
    synced_entries: BTreeMap<Entry, Inode>,
    unsynced: Vec<DirChange>,
    steps: usize,
    clock_ns: u64,
    trouble: Trouble,
}

#[derive(Clone)]
pub struct SimDisk(Rc<RefCell<State>>);

pub struct SimFile(SimDisk, Inode);

impl DirChange {
    fn apply(&self, entries: &mut BTreeMap<Entry, Inode>) {
        if let Some(from) = self.from.as_ref().filter(|from| entries.get(from) == Some(&self.inode)) {
            entries.remove(from);
        }
        entries.extend(self.to.clone().map(|to| (to, self.inode)));
    }
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        let step = self.steps;
        self.steps += 1;
        self.clock_ns += 1;
        match self.trouble {
            Trouble::DieAt(at) if step >= at => Err(io::Error::other("dead")),
            Trouble::FailAt(at, count) if (at..at + count).contains(&step) => {
                Err(ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    fn is_failing(&self) -> bool {
        matches!(self.trouble, Trouble::FailAt(..))
    }

    fn entry(&self, path: &str) -> io::Result<Entry> {
        let (dir, name) = split(path);
        Ok((self.find(dir)?, name.to_owned()))
    }

    fn find(&self, path: &str) -> io::Result<Inode> {
        if path.is_empty() {
            return Ok(ROOT);
        }
        self.entries.get(&self.entry(path)?).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn change(&mut self, change: DirChange) {
        change.apply(&mut self.entries);
        self.unsynced.push(change);
    }

    fn find_or_make(&mut self, path: &str) -> io::Result<Inode> {
        let to = Some(self.entry(path)?);
        self.step()?;
        self.find(path).or_else(|_| {
            self.nodes.push(Node::default());
            self.change(DirChange { inode: self.nodes.len() - 1, from: None, to });
            Ok(self.nodes.len() - 1)
        })
    }

    fn resize(&mut self, inode: Inode, size: usize) {
        let node = &mut self.nodes[inode];
        node.written.resize(size, 0);
        node.clean_bytes = node.clean_bytes.min(size);
        node.modified_ns = self.clock_ns;
    }
}

impl SimDisk {
    pub fn new() -> Self {
        Self::from(State {
            nodes: vec![Node::default()],
            entries: BTreeMap::new(),
            synced_entries: BTreeMap::new(),
            unsynced: Vec::new(),
            steps: 0,
            clock_ns: 0,
            trouble: Trouble::None,
        })
    }

    fn from(state: State) -> Self {
        Self(Rc::new(RefCell::new(State { steps: 0, trouble: Trouble::None, ..state })))
    }

    pub fn set_trouble(&self, trouble: Trouble) {
        let mut state = self.0.borrow_mut();
        (state.trouble, state.steps) = (trouble, 0);
    }

    pub fn steps(&self) -> usize {
        self.0.borrow().steps
    }

    pub fn is_dead(&self) -> bool {
        matches!(self.0.borrow().trouble, Trouble::DieAt(at) if self.steps() > at)
    }

    pub fn after_kill(&self) -> Self {
        Self::from(self.0.borrow().clone())
    }

    pub fn after_power_cut(&self, random: &mut Rng) -> Self {
        let mut state = self.0.borrow().clone();
        for change in state.unsynced.drain(..).filter(|_| random.bool()) {
            change.apply(&mut state.synced_entries);
        }
        state.entries = state.synced_entries.clone();
        for node in &mut state.nodes {
            if random.bool() {
                let end = random.usize(node.clean_bytes..=node.written.len());
                node.synced.resize(node.clean_bytes, 0);
                node.synced.extend(&node.written[node.clean_bytes..end]);
                node.synced.resize(if random.bool() { end } else { node.written.len() }, 0);
            }
            (node.written, node.clean_bytes) = (node.synced.clone(), node.synced.len());
        }
        Self::from(state)
    }

    /// As `cp -r` would: the same bytes, new times.
    pub fn copied(&self) -> Self {
        let mut state = self.0.borrow().clone();
        state.clock_ns += 1;
        state.nodes.iter_mut().for_each(|node| node.modified_ns = state.clock_ns);
        Self::from(state)
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        let state = self.0.borrow();
        state.nodes[state.find(path).unwrap()].written.clone()
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        let file = self.create(path).unwrap();
        file.write_at(bytes, 0)
            .and_then(|()| file.sync())
            .and_then(|()| self.sync_dir(split(path).0))
            .unwrap();
    }
}

impl Disk for SimDisk {
    type File = SimFile;

    fn create(&self, path: &str) -> io::Result<SimFile> {
        let mut state = self.0.borrow_mut();
        let inode = state.find_or_make(path)?;
        state.resize(inode, 0);
        Ok(SimFile(self.clone(), inode))
    }

    fn open(&self, path: &str) -> io::Result<SimFile> {
        Ok(SimFile(self.clone(), self.0.borrow().find(path)?))
    }

    fn open_for_writing(&self, path: &str) -> io::Result<SimFile> {
        self.open(path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.borrow_mut();
        let change = DirChange {
            inode: state.find(from)?,
            from: Some(state.entry(from)?),
            to: Some(state.entry(to)?),
        };
        state.step().map(|()| state.change(change))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let mut state = self.0.borrow_mut();
        let change = DirChange { inode: state.find(path)?, from: Some(state.entry(path)?), to: None };
        state.step().map(|()| state.change(change))
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        self.0.borrow_mut().find_or_make(path).map(drop)
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let state = self.0.borrow();
        let dir = state.find(dir)?;
        Ok(state.entries.keys().filter(|(parent, _)| *parent == dir).map(|(_, name)| name.clone()).collect())
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        let dir = state.find(dir)?;
        state.step()?;
        let in_dir = |change: &mut DirChange| {
            change.to.as_ref().or(change.from.as_ref()).is_some_and(|at| at.0 == dir)
        };
        let synced: Vec<_> = state.unsynced.extract_if(.., in_dir).collect();
        for change in synced {
            change.apply(&mut state.synced_entries);
        }
        Ok(())
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.0.0.borrow();
        io::Read::read(&mut state.nodes[self.1].written.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let was_dead = self.0.is_dead();
        let mut state = self.0.0.borrow_mut();
        let outcome = state.step();
        if !was_dead {
            let bytes = if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
            state.resize(self.1, offset as usize);
            state.nodes[self.1].written.extend(bytes);
        }
        outcome
    }

    fn reserve(&self, _: u64, _: u64) -> io::Result<()> {
        self.0.0.borrow_mut().step()
    }

    fn truncate(&self, size_bytes: u64) -> io::Result<()> {
        let mut state = self.0.0.borrow_mut();
        state.step().map(|()| state.resize(self.1, size_bytes as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.0.borrow_mut();
        let (outcome, is_failing) = (state.step(), state.is_failing());
        let node = &mut state.nodes[self.1];
        if outcome.is_ok() {
            node.synced.resize(node.clean_bytes, 0);
            node.synced.extend(&node.written[node.clean_bytes..]);
        }
        if outcome.is_ok() || is_failing {
            node.clean_bytes = node.written.len();
        }
        outcome
    }

    fn stat(&self) -> io::Result<Stat> {
        let node = &self.0.0.borrow().nodes[self.1];
        let modified = SystemTime::UNIX_EPOCH + Duration::from_nanos(node.modified_ns);
        Ok(Stat { size_bytes: node.written.len() as u64, modified })
    }

    fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        self.0.0.borrow_mut().nodes[self.1].modified_ns = since_epoch.as_nanos() as u64;
        Ok(())
    }
}
