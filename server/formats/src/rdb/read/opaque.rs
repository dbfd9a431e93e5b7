//! Steps over data that we cannot hold, so that a check can still judge the rest of the file.

use super::Visitor;
use super::input::Input;
use crate::rdb::error::{Cause, Result, ensure};

/// A module's value or state: the module's id, and then tagged items.
pub(super) fn module(input: &mut Input<'_>, visitor: &mut impl Visitor) -> Result<()> {
    visitor.module_data(&module_name(input.length()?))?;
    module_items(input)
}

/// Metadata that modules attached to the next key. Returns a description of it, unless there is none.
pub(super) fn key_metadata(input: &mut Input<'_>) -> Result<Option<Box<str>>> {
    let classes = input.length()?;
    for _ in 0..classes {
        let _class = input.array::<4>()?;
        module_items(input)?;
    }
    Ok((classes > 0).then(|| "key metadata".into()))
}

/// An id is nine characters of six bits each, followed by a ten-bit version.
fn module_name(id: u64) -> String {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).rev().map(|place| char::from(ALPHABET[(id >> (10 + 6 * place)) as usize & 63])).collect()
}

fn module_items(input: &mut Input<'_>) -> Result<()> {
    const END: u64 = 0;
    const SIGNED: u64 = 1;
    const UNSIGNED: u64 = 2;
    const FLOAT: u64 = 3;
    const DOUBLE: u64 = 4;
    const STRING: u64 = 5;
    loop {
        match input.length()? {
            END => return Ok(()),
            SIGNED | UNSIGNED => input.length().map(drop)?,
            FLOAT => input.take(4).map(drop)?,
            DOUBLE => input.take(8).map(drop)?,
            STRING => input.skip_string()?,
            _ => return Err(Cause::Malformed("module data has an item of an unknown kind")),
        }
    }
}

/// A sparse array: a count, an optional insertion point, and an index and a tagged value for each element.
pub(super) fn array(input: &mut Input<'_>) -> Result<()> {
    const STRING: u64 = 0;
    const INTEGER: u64 = 1;
    const DOUBLE: u64 = 2;
    const SHORT_STRING: u64 = 3;
    let (count, has_insertion_point) = (input.length()?, input.length()?);
    ensure(has_insertion_point <= 1, "an array has an unknown header")?;
    if has_insertion_point == 1 {
        input.length()?;
    }
    for _ in 0..count {
        let _index = input.length()?;
        match input.length()? {
            STRING | SHORT_STRING => input.skip_string()?,
            INTEGER | DOUBLE => input.take(8).map(drop)?,
            _ => return Err(Cause::Malformed("an array has an element of an unknown kind")),
        }
    }
    Ok(())
}
