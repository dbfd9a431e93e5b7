//! What a reader tells its caller.

use crate::rdb::{Cause, Consumer, Group, Key, PendingEntry, StreamEntry, StreamId, StreamState};

type Outcome = Result<(), Cause>;

/// Receives the contents of an RDB in file order. An error from any method stops the reading.
///
/// A value is the calls between [`begin_key`](Self::begin_key) and [`end_key`](Self::end_key), and may be
/// empty. Nothing is proven until reading has returned, because the checksum comes last. Numbers called
/// `claimed` are what the file says, and must not size an allocation unchecked. Repeated keys and
/// elements are not detected, as that takes as much memory as the data.
#[expect(unused_variables, reason = "the names document the methods")]
pub trait Visitor {
    fn aux(&mut self, name: &[u8], value: &[u8]) -> Outcome {
        Ok(())
    }

    fn function_library(&mut self, source: &[u8]) -> Outcome {
        Ok(())
    }

    fn database_size(&mut self, database: u64, claimed_keys: u64, claimed_expiring: u64) -> Outcome {
        Ok(())
    }

    /// Data that only a module understands has been met and will be stepped over: a key's value or
    /// metadata, or outside a key, the module's own state.
    fn module_data(&mut self, module: &str) -> Outcome {
        Ok(())
    }

    fn begin_key(&mut self, key: &Key<'_>) -> Outcome {
        Ok(())
    }

    /// `size_bytes` is the room that the name and the value take in the file.
    fn end_key(&mut self, key: &Key<'_>, size_bytes: u64) -> Outcome {
        Ok(())
    }

    /// Comes before the elements of a collection whose encoding gives their number.
    fn element_count(&mut self, claimed: u64) -> Outcome {
        Ok(())
    }

    /// The next part of a string value. A string of up to 128 KiB comes as one part.
    fn string_part(&mut self, part: &[u8], claimed_length: u64) -> Outcome {
        Ok(())
    }

    fn list_item(&mut self, item: &[u8]) -> Outcome {
        Ok(())
    }

    fn set_member(&mut self, member: &[u8]) -> Outcome {
        Ok(())
    }

    /// The score is never NaN.
    fn scored_member(&mut self, member: &[u8], score: f64) -> Outcome {
        Ok(())
    }

    fn hash_field(&mut self, name: &[u8], value: &[u8], expires_at_ms: Option<i64>) -> Outcome {
        Ok(())
    }

    /// Entries come in rising order. The stream's state and then its groups follow them.
    fn stream_entry(&mut self, entry: StreamEntry<'_>) -> Outcome {
        Ok(())
    }

    fn stream_state(&mut self, state: StreamState) -> Outcome {
        Ok(())
    }

    /// Followed by the group's pending entries, and then by its consumers.
    fn stream_group(&mut self, group: Group<'_>) -> Outcome {
        Ok(())
    }

    /// Pending entries come in rising order.
    fn stream_pending(&mut self, entry: PendingEntry) -> Outcome {
        Ok(())
    }

    /// Followed by the pending entries that the consumer owns.
    fn stream_consumer(&mut self, consumer: Consumer<'_>) -> Outcome {
        Ok(())
    }

    fn stream_owned(&mut self, id: StreamId) -> Outcome {
        Ok(())
    }

    /// A pending entry that XNACK left without an owner. These follow the group's last consumer.
    fn stream_released(&mut self, id: StreamId) -> Outcome {
        Ok(())
    }

    /// The stream remembers this many idempotent producers, which have been stepped over.
    fn stream_producers(&mut self, count: u64) -> Outcome {
        Ok(())
    }
}
