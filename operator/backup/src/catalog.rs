//! The backups in a repository: listing, finding and pruning them.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::repository::StoredFile;
use crate::{Error, Reason, Repository, Result, Retention};

/// As a server names it by default, so that one can start in a copy of a backup's folder.
pub(crate) const AOF_DIR: &str = "appendonlydir";
const BACKUPS: &str = "backups";
const RECORD: &str = "backup.json";
/// Written first, so that what an interrupted backup leaves has an owner who may remove it.
const CLAIM: &str = "started.json";
/// No backup takes this long.
const ABANDONED_AFTER: SignedDuration = SignedDuration::from_hours(24);

/// A complete backup that has been read back and checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// The name of its folder.
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Only a later backup with the same owner may prune it.
    pub owner: String,
    /// It holds every write acknowledged before this time.
    pub started_at: Timestamp,
    pub completed_at: Timestamp,
    /// The keys in the snapshot.
    pub keys: u64,
    /// What was wrong with the server's own persistence.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    pub(crate) rdb: StoredFile,
    /// The files of the AOF directory, with the manifest among them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) aof: Vec<StoredFile>,
}

impl Backup {
    pub fn size_bytes(&self) -> u64 {
        self.aof.iter().fold(self.rdb.size_bytes, |sum, file| sum.saturating_add(file.size_bytes))
    }

    pub fn has_aof(&self) -> bool {
        !self.aof.is_empty()
    }

    pub fn is_encrypted(&self) -> bool {
        self.rdb.is_encrypted()
    }
}

#[derive(Debug, Default)]
pub struct Listing {
    /// Newest first.
    pub backups: Vec<Backup>,
    /// The ids of backups whose record cannot be understood, each with the cause.
    pub unreadable: Vec<(String, Error)>,
    incomplete: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claim {
    owner: String,
    started_at: Timestamp,
}

pub(crate) fn folder(id: &str) -> String {
    format!("{BACKUPS}/{id}")
}

fn path(id: &str, name: &str) -> String {
    format!("{}/{name}", folder(id))
}

impl Repository {
    pub fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        for id in self.store.folders(BACKUPS)? {
            match self.read_record::<Backup>(&path(&id, RECORD)) {
                // The folder's name counts, so that a renamed copy never stands for its original.
                Ok(Some(backup)) => listing.backups.push(Backup { id, ..backup }),
                Ok(None) => listing.incomplete.push(id),
                Err(error) if error.reason == Reason::Damaged => listing.unreadable.push((id, error)),
                Err(error) => return Err(error),
            }
        }
        listing.backups.sort_by_key(|backup| std::cmp::Reverse(backup.started_at));
        Ok(listing)
    }

    /// The newest backup with this id or name, or with `None` the newest of all.
    pub(crate) fn find(&self, wanted: Option<&str>) -> Result<Backup> {
        let Listing { backups, unreadable, .. } = self.list()?;
        let is_wanted =
            |backup: &Backup| wanted.is_none_or(|w| backup.id == w || backup.name.as_deref() == Some(w));
        let found = backups.into_iter().find(is_wanted);
        // An older backup must not pass for the latest because a newer one is unreadable.
        let in_the_way = unreadable.iter().rfind(|(id, _)| match &found {
            Some(found) => wanted.is_none() && *id > found.id,
            None => wanted.is_none_or(|wanted| id == wanted),
        });
        if let Some((_, cause)) = in_the_way {
            return Err(cause.clone());
        }
        found.ok_or_else(|| match wanted {
            Some(wanted) => {
                Reason::NotFound.because(format!("the store has no complete backup named {wanted}"))
            }
            None => Reason::NotFound.because("the store has no complete backup"),
        })
    }

    /// Removes those of `newest`'s owner that `retention` does not keep, oldest first and at most `limit`, and adds
    /// their ids to `pruned` as it goes. Taking a backup that has just been checked as its argument, it cannot
    /// remove the last good one.
    pub fn prune(
        &self,
        newest: &Backup,
        retention: &Retention,
        limit: usize,
        pruned: &mut Vec<String>,
    ) -> Result<()> {
        let Listing { mut backups, incomplete, .. } = self.list()?;
        backups.retain(|backup| backup.owner == newest.owner);
        let times: Vec<_> = backups.iter().map(|backup| backup.started_at).collect();
        // Sound backups of a cache that was flushed or has lost its volume must not push out the last of its data.
        let last_with_keys = backups.iter().find(|backup| backup.keys > 0).unwrap_or(newest);
        let unwanted = backups.iter().zip(retention.keeps(&times)).rev().filter_map(|(backup, is_kept)| {
            (!is_kept && backup.id != newest.id && backup.id != last_with_keys.id).then_some(&backup.id)
        });
        for id in unwanted.take(limit) {
            self.remove(id)?;
            pruned.push(id.clone());
        }
        for id in incomplete {
            if let Ok(Some(claim)) = self.read_record::<Claim>(&path(&id, CLAIM))
                && claim.owner == newest.owner
                && newest.started_at.duration_since(claim.started_at) > ABANDONED_AFTER
            {
                self.remove(&id)?;
            }
        }
        Ok(())
    }

    pub(crate) fn claim(&self, id: &str, owner: &str, started_at: Timestamp) -> Result<()> {
        self.write_record(&path(id, CLAIM), &Claim { owner: owner.to_owned(), started_at })
    }

    pub(crate) fn publish(&self, backup: &Backup) -> Result<()> {
        self.write_record(&path(&backup.id, RECORD), backup)
    }

    pub(crate) fn remove(&self, id: &str) -> Result<()> {
        self.store.delete(&path(id, RECORD))?;
        self.store.delete_folder(&folder(id))
    }
}
