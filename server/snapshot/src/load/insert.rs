//! Puts loaded keys into their databases, on a thread of its own, while the next are being decoded.

use std::sync::mpsc::Receiver;

use pcache_keyspace::{Keyspace, Kind, Meta, RepeatedKey, Unindexed, Value};

/// Keys of one database.
#[derive(Default)]
pub(super) struct Batch {
    pub database: usize,
    /// How many keys to size the database for first.
    pub reserve: usize,
    /// The name and then the value of each of `packed`.
    pub bytes: Vec<u8>,
    pub packed: Vec<Packed>,
    pub owned: Vec<(Vec<u8>, Kind, Value, Meta)>,
}

pub(super) struct Packed {
    pub key_len: usize,
    pub value_len: usize,
    pub kind: Kind,
    pub meta: Meta,
}

pub(super) fn insert_all(keyspace: &mut Keyspace, batches: Receiver<Batch>) -> Result<(), RepeatedKey> {
    let (mut database, mut unindexed) = (0, Unindexed::default());
    for batch in batches {
        if batch.database != database {
            keyspace.dbs[std::mem::replace(&mut database, batch.database)].index_all(&mut unindexed)?;
        }
        let db = &mut keyspace.dbs[database];
        db.reserve(batch.reserve);
        let mut rest = batch.bytes.as_slice();
        for packed in &batch.packed {
            let (key, value);
            (key, rest) = rest.split_at(packed.key_len);
            (value, rest) = rest.split_at(packed.value_len);
            db.insert_in_bulk(&mut unindexed, key, packed.kind, value, packed.meta)?;
        }
        for (key, kind, value, meta) in batch.owned {
            if db.find(&key).is_some() {
                return Err(RepeatedKey(key));
            }
            db.insert(db.hash(&key), &key, kind, value, meta);
        }
    }
    keyspace.dbs[database].index_all(&mut unindexed)
}
