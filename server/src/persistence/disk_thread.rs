//! The threads that wait for the disk, so that the event loop never does.
//!
//! One owns the [`Store`] and takes requests strictly in order. A second runs the once-a-second fsync,
//! so that writes go on meanwhile. A third reads pinned files. All answer through one channel, and wake
//! the event loop.

use std::mem;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use mio::Waker;
use pcache_storage::{Fault, LogStatus, OsDisk};

use super::Event;
use crate::process;

pub type Store = pcache_storage::Store<OsDisk>;

pub const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Batches that have queued up are joined into one write, until copying would cost more than it saves.
const MAX_JOINED_BYTES: usize = 256 * 1024;
const MAX_UNREPORTED_APPENDS: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SyncPolicy {
    EveryBatch,
    #[default]
    EverySecond,
    OnRequest,
}

type Job = Box<dyn FnOnce() + Send>;
type StoreJob = Box<dyn FnOnce(&mut Store) -> Option<Event> + Send>;

enum Request {
    Append { bytes: Vec<u8>, end: u64 },
    Run(StoreJob),
    Commit(StoreJob),
    CommitEnded,
    SetPolicy(SyncPolicy),
    SyncSoon,
    SyncEnded,
}

/// Sends events to the event loop from any thread.
#[derive(Clone)]
pub struct Notifier {
    events: Sender<Event>,
    waker: Arc<Waker>,
}

impl Notifier {
    pub fn send(&self, event: Event) {
        // Both fail only when the server is exiting.
        let _ = self.events.send(event);
        self.wake();
    }

    pub fn wake(&self) {
        let _ = self.waker.wake();
    }
}

pub struct DiskThread {
    requests: Sender<Request>,
    /// Until `start`.
    unserved: Option<Receiver<Request>>,
    reads: Sender<Job>,
    pub notifier: Notifier,
    pub events: Receiver<Event>,
}

impl DiskThread {
    pub fn new(waker: Arc<Waker>) -> Self {
        let ((events_in, events), (requests, unserved)) = (mpsc::channel(), mpsc::channel());
        let notifier = Notifier { events: events_in, waker };
        Self { requests, unserved: Some(unserved), reads: job_thread("files"), notifier, events }
    }

    /// Begins to serve requests, once the data is loaded and the store is ready.
    pub fn start(&mut self, store: Store) {
        let requests = self.unserved.take().expect("the data is loaded once");
        let worker = Worker {
            reported: store.status(),
            store,
            notifier: self.notifier.clone(),
            own_requests: self.requests.clone(),
            syncs: job_thread("fsync"),
            policy: SyncPolicy::default(),
            sync_running: false,
            sync_due: Instant::now(),
            sync_requested: false,
            retry_due: Instant::now(),
            batch: Vec::new(),
            batch_bytes: 0,
            batch_end: 0,
            used: Vec::new(),
        };
        process::spawn("disk", move || worker.run(&requests));
    }

    pub fn append(&self, bytes: Vec<u8>, end: u64) {
        self.send(Request::Append { bytes, end });
    }

    pub fn set_policy(&self, policy: SyncPolicy) {
        self.send(Request::SetPolicy(policy));
    }

    /// Syncs what has been appended, whatever the policy.
    pub fn sync_soon(&self) {
        self.send(Request::SyncSoon);
    }

    /// Runs `job` after all earlier requests. Its event follows the status that it caused.
    pub fn run(&self, job: impl FnOnce(&mut Store) -> Option<Event> + Send + 'static) {
        self.send(Request::Run(Box::new(job)));
    }

    /// Like `run`, for a job that [`Store::lend_log`] allows. Later appends may go on while it runs.
    pub fn commit(&self, job: impl FnOnce(&mut Store) -> Option<Event> + Send + 'static) {
        self.send(Request::Commit(Box::new(job)));
    }

    pub fn tell(&self, job: impl FnOnce(&mut Store) + Send + 'static) {
        self.run(|store| {
            job(store);
            None
        });
    }

    /// Like `run`, and waits. Only for commands that are meant to stop the server while they work.
    pub fn wait_for<T: Send + 'static>(&self, job: impl FnOnce(&mut Store) -> T + Send + 'static) -> T {
        let (result_in, result) = mpsc::channel();
        let (done_in, done) = mpsc::channel();
        self.tell(move |store| _ = result_in.send(job(store)));
        // A second job, so that the events of the first have been sent when this returns.
        self.tell(move |_| _ = done_in.send(()));
        done.recv().and_then(|()| result.recv()).expect("the disk thread lives as long as the server")
    }

    /// Runs `job` on the thread for reads.
    pub fn read(&self, job: impl FnOnce() -> Option<Event> + Send + 'static) {
        let notifier = self.notifier.clone();
        let job = move || job().into_iter().for_each(|event| notifier.send(event));
        self.reads.send(Box::new(job)).expect("the reader lives as long as the server");
    }

    fn send(&self, request: Request) {
        self.requests.send(request).expect("the disk thread lives as long as the server");
    }
}

fn job_thread(name: &str) -> Sender<Job> {
    let (jobs, queue) = mpsc::channel::<Job>();
    process::spawn(name, move || queue.into_iter().for_each(|job| job()));
    jobs
}

struct Worker {
    store: Store,
    notifier: Notifier,
    reported: LogStatus,
    own_requests: Sender<Request>,
    syncs: Sender<Job>,
    policy: SyncPolicy,
    sync_running: bool,
    sync_due: Instant,
    sync_requested: bool,
    retry_due: Instant,
    /// Appends that were taken from the queue and are not written yet.
    batch: Vec<Vec<u8>>,
    batch_bytes: usize,
    batch_end: u64,
    /// Written buffers go back to the event loop, which reuses them and counts memory by what it frees.
    used: Vec<Vec<u8>>,
}

impl Worker {
    fn run(mut self, requests: &Receiver<Request>) {
        const MAX_REQUESTS_A_ROUND: usize = 1024;
        loop {
            let first = match self.next_deadline() {
                Some(deadline) => requests.recv_timeout(deadline.saturating_duration_since(Instant::now())),
                None => requests.recv().map_err(RecvTimeoutError::from),
            };
            for request in first.into_iter().chain(requests.try_iter().take(MAX_REQUESTS_A_ROUND)) {
                let mut next = Some(request);
                while let Some(request) = next {
                    next = self.handle(request, requests);
                }
            }
            self.write_batch();
            self.retry_if_due();
            self.sync_if_due();
            self.report();
        }
    }

    /// Returns a later request if it took one from the queue.
    fn handle(&mut self, request: Request, queue: &Receiver<Request>) -> Option<Request> {
        match request {
            Request::Append { bytes, end } => {
                if self.batch_bytes + bytes.len() > MAX_JOINED_BYTES {
                    self.write_batch();
                    self.report();
                }
                (self.batch_bytes, self.batch_end) = (self.batch_bytes + bytes.len(), end);
                self.batch.push(bytes);
            }
            Request::Run(job) => {
                self.write_batch();
                self.report();
                let event = job(&mut self.store);
                self.report();
                event.into_iter().for_each(|event| self.notifier.send(event));
            }
            Request::Commit(job) => return self.commit(job, queue),
            Request::CommitEnded => {}
            Request::SetPolicy(policy) => self.policy = policy,
            Request::SyncSoon => self.sync_requested = true,
            Request::SyncEnded => self.sync_running = false,
        }
        None
    }

    /// Runs the job on a thread of its own, and appends until it ends or another kind of request comes.
    fn commit(&mut self, job: StoreJob, queue: &Receiver<Request>) -> Option<Request> {
        self.write_batch();
        self.report();
        let Some(mut log) = self.store.lend_log() else { return Some(Request::Run(job)) };
        let (store, own_requests) = (&mut self.store, &self.own_requests);
        let (event, next) = std::thread::scope(|scope| {
            let committer = scope.spawn(move || {
                let event = job(store);
                let _ = own_requests.send(Request::CommitEnded);
                event
            });
            let mut used = Vec::new();
            let next = loop {
                let request = match queue.try_recv() {
                    Ok(request) if used.len() < MAX_UNREPORTED_APPENDS => Some(request),
                    waiting => {
                        if self.policy == SyncPolicy::EveryBatch {
                            log.sync();
                        }
                        self.reported = log.status();
                        self.notifier.send(Event::Log { status: log.status(), used: mem::take(&mut used) });
                        waiting.or_else(|_| queue.recv()).ok()
                    }
                };
                match request {
                    Some(Request::Append { bytes, end }) if log.append(&bytes, end) => used.push(bytes),
                    Some(Request::SyncEnded) => self.sync_running = false,
                    other => break other,
                }
            };
            self.used = used;
            (committer.join().expect("a commit does not panic"), next)
        });
        self.store.take_back_log(log);
        self.report();
        event.into_iter().for_each(|event| self.notifier.send(event));
        next
    }

    fn write_batch(&mut self) {
        match &self.batch[..] {
            [] => return,
            [bytes] => self.store.append(bytes, self.batch_end),
            several => self.store.append(&several.concat(), self.batch_end),
        }
        self.used.append(&mut self.batch);
        self.batch_bytes = 0;
    }

    fn needs_retry(&self) -> bool {
        matches!(self.reported.fault, Some(Fault::Full(_) | Fault::Write(_)))
    }

    fn retry_if_due(&mut self) {
        if self.needs_retry() && self.retry_due <= Instant::now() {
            self.store.retry();
            self.retry_due = Instant::now() + RETRY_INTERVAL;
        }
    }

    fn sync_if_due(&mut self) {
        let Some(job) = self.store.sync_job() else {
            self.sync_requested = false;
            return;
        };
        if self.policy == SyncPolicy::EveryBatch {
            return job.run();
        }
        let now = Instant::now();
        let is_due = self.sync_requested || (self.policy == SyncPolicy::EverySecond && self.sync_due <= now);
        if is_due && !self.sync_running {
            (self.sync_running, self.sync_requested, self.sync_due) = (true, false, now + SYNC_INTERVAL);
            let requests = self.own_requests.clone();
            let _ = self.syncs.send(Box::new(move || {
                job.run();
                let _ = requests.send(Request::SyncEnded);
            }));
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        let awaits_sync =
            self.policy == SyncPolicy::EverySecond && !self.sync_running && self.store.sync_job().is_some();
        [awaits_sync.then_some(self.sync_due), self.needs_retry().then_some(self.retry_due)]
            .into_iter()
            .flatten()
            .min()
    }

    fn report(&mut self) {
        let status = self.store.status();
        if status != self.reported || !self.used.is_empty() {
            self.reported = status.clone();
            self.notifier.send(Event::Log { status, used: mem::take(&mut self.used) });
        }
    }
}
