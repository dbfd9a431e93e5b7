//! What every container on the local cluster has logged in this round, to be printed if the round fails.
//!
//! `kubectl logs` has nothing of a pod that was replaced, so this keeps the nodes' own log files open.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

type Files = BTreeMap<PathBuf, File>;

pub struct Logs(Arc<Mutex<Files>>);

impl Logs {
    pub fn watch() -> Self {
        let home =
            std::env::var_os("CLUSTER_INSIDE").expect("the soak runs on the local cluster, by e2e/run");
        let files = Arc::default();
        let watched = Arc::downgrade(&files);
        thread::spawn(move || {
            while let Some(files) = watched.upgrade() {
                open_new(&mut lock(&files), Path::new(&home));
                thread::sleep(Duration::from_secs(1));
            }
        });
        Self(files)
    }

    pub fn skip_to_now(&self) {
        lock(&self.0).retain(|path, file| path.exists() && file.seek(SeekFrom::End(0)).is_ok());
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        if !thread::panicking() {
            return;
        }
        let mut lines = Vec::new();
        for (path, file) in lock(&self.0).iter() {
            // NAMESPACE_POD_UID/CONTAINER/RESTARTS.log
            let folder = path.iter().nth_back(2).unwrap_or_default().to_string_lossy();
            let pod = folder.rsplit_once('_').unwrap_or_default().0;
            for line in io::read_to_string(file).unwrap_or_else(|error| error.to_string()).lines() {
                let (time, text) = line.split_once(' ').unwrap_or(("", line));
                lines.push(format!("{time} {pod} {text}"));
            }
        }
        lines.sort();
        eprintln!("--- all logs of the last round\n{}", lines.join("\n"));
    }
}

fn lock(files: &Mutex<Files>) -> MutexGuard<'_, Files> {
    files.lock().unwrap_or_else(PoisonError::into_inner)
}

fn open_new(files: &mut Files, home: &Path) {
    let inside =
        |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let pods = inside(home.join("run")).flat_map(|node| inside(node.join("log/pods")));
    for path in pods.flat_map(inside).flat_map(inside) {
        if !files.contains_key(&path) {
            files.extend(File::open(&path).map(|file| (path, file)));
        }
    }
}
