//! The libraries that Redis adds to Lua.

mod bit;
mod cjson;
mod cjson_decode;
mod cmsgpack;
mod packing;
mod redis;

pub(crate) use cjson::JsonOptions;
pub(crate) use redis::refuse;

use crate::lua::{Result, Slot, Stack};

pub(crate) fn install(stack: &mut Stack, globals: Slot) -> Result {
    type Fill = fn(&mut Stack, Slot) -> Result;
    let libraries: [(&str, Fill); 5] = [
        ("redis", redis::fill),
        ("cjson", cjson::fill),
        ("cmsgpack", cmsgpack::fill),
        ("struct", packing::fill),
        ("bit", bit::fill),
    ];
    for (name, fill) in libraries {
        let table = stack.push_table(0)?;
        fill(stack, table)?;
        stack.set_field(globals, name)?;
    }
    Ok(())
}
