//! Numbered keys whose values follow from their numbers, so that any range can be checked later.

use std::ops::Range;

use redis::Connection;

const BATCH: usize = 1000;

fn key(number: u32) -> String {
    format!("key:{number}")
}

fn value(number: u32) -> String {
    format!("value-{number}-{:08x}", number.wrapping_mul(0x9e37_79b9))
}

fn batches(numbers: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let end = numbers.end;
    numbers.step_by(BATCH).map(move |start| start..end.min(start + BATCH as u32))
}

/// Returns once every write has been acknowledged.
#[track_caller]
pub fn write_keys(connection: &mut Connection, numbers: Range<u32>) {
    for batch in batches(numbers) {
        let mut pipeline = redis::pipe();
        for number in batch {
            pipeline.cmd("SET").arg(key(number)).arg(value(number));
        }
        pipeline.exec(connection).expect("the writes are acknowledged");
    }
}

#[track_caller]
pub fn assert_keys(connection: &mut Connection, numbers: Range<u32>) {
    for batch in batches(numbers) {
        let keys: Vec<String> = batch.clone().map(key).collect();
        let found: Vec<Option<String>> = redis::cmd("MGET").arg(&keys).query(connection).expect("MGET works");
        assert_eq!(found.len(), keys.len());
        for (number, found) in batch.zip(found) {
            assert_eq!(found, Some(value(number)), "{}", key(number));
        }
    }
}
