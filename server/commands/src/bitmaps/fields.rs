//! BITFIELD: integers of 1 to 64 bits at any bit of a string.

use pcache_config::KeyspaceEvents;
use pcache_protocol::Reply;
use pcache_protocol::number::parse_i64;

use super::bit_offset;
use crate::args::{Options, integer, keyword};
use crate::strings::Text;
use crate::strings::edit::grow_to;
use crate::table::KeyFlags;
use crate::{Args, Context, Error, Result};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    bits: usize,
    offset: usize,
}

impl Field {
    fn parse(cx: &Context, kind: &[u8], offset: &[u8]) -> Result<Self> {
        const BAD_TYPE: Error = Error::new(
            "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
        );
        let (is_signed, bits) = match kind.split_first().map(|(sign, bits)| (sign, parse_i64(bits))) {
            Some((b'i', Some(bits @ 1..=64))) => (true, bits as usize),
            Some((b'u', Some(bits @ 1..=63))) => (false, bits as usize),
            _ => return Err(BAD_TYPE),
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => bit_offset(cx, index, bits)?,
            None => bit_offset(cx, offset, 1)?,
        };
        Ok(Self { is_signed, bits, offset })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.bits).div_ceil(8)
    }

    /// The 16 bytes from the field's first on, and how many of their bits follow the field.
    fn window(self, text: &[u8]) -> (u128, usize) {
        let mut bytes = [0; 16];
        bytes
            .iter_mut()
            .zip(text.get(self.offset / 8..).unwrap_or_default())
            .for_each(|(to, from)| *to = *from);
        (u128::from_be_bytes(bytes), 128 - self.offset % 8 - self.bits)
    }

    /// The value that the low bits of `number` stand for.
    fn wrap(self, number: i128) -> i64 {
        let spare = 128 - self.bits;
        if self.is_signed {
            (number << spare >> spare) as i64
        } else {
            ((number as u128) << spare >> spare) as i64
        }
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let max = (1 << (self.bits - usize::from(self.is_signed))) - 1;
        let nearest = number.clamp(if self.is_signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }

    fn get(self, text: &[u8]) -> i64 {
        let (window, after) = self.window(text);
        self.wrap((window >> after) as i128)
    }

    fn set(self, text: &mut [u8], value: i64) {
        let (window, after) = self.window(text);
        let mask = ((1 << self.bits) - 1) << after;
        let window = window & !mask | (value as u128) << after & mask;
        let bytes = &mut text[self.offset / 8..self.end_byte()];
        bytes.copy_from_slice(&window.to_be_bytes()[..bytes.len()]);
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn parse(cx: &Context, args: Args) -> Result<Vec<(Field, Action)>> {
    let (mut steps, mut overflow, mut options) = (Vec::new(), Overflow::Wrap, Options(&args[2..]));
    while let Some(option) = options.next() {
        match (&*option, options.0.len()) {
            (b"GET", 2..) => steps.push((Field::parse(cx, options.value()?, options.value()?)?, Action::Get)),
            (b"SET" | b"INCRBY", 3..) => {
                let field = Field::parse(cx, options.value()?, options.value()?)?;
                let action = if &*option == b"SET" { Action::Set } else { Action::Add };
                steps.push((field, action(integer(options.value()?)?, overflow)));
            }
            (b"OVERFLOW", _) => {
                overflow = match &*keyword(options.value()?) {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

/// The reply, which is `None` for a refused overflow, and whether the bits changed.
fn apply(text: &mut [u8], field: Field, action: Action) -> (Option<i64>, bool) {
    let old = field.get(text);
    let new = match action {
        Action::Get => return (Some(old), false),
        Action::Set(value, overflow) if field.is_signed => field.fit(value.into(), overflow),
        // A negative value is taken as a very large one.
        Action::Set(value, overflow) => field.fit((value as u64).into(), overflow),
        Action::Add(amount, overflow) => field.fit(i128::from(old) + i128::from(amount), overflow),
    };
    let Some(new) = new else { return (None, false) };
    field.set(text, new);
    (Some(if matches!(action, Action::Set(..)) { old } else { new }), new != old)
}

fn run(cx: &mut Context, args: Args, may_write: bool, reply: &mut Reply) -> Result {
    let steps = parse(cx, args)?;
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    reply.array(steps.len());
    let Some(len) = writes.map(|(field, _)| field.end_byte()).max() else {
        let text = cx.read::<Text>(args[1])?.unwrap_or_default();
        steps.iter().for_each(|(field, _)| reply.integer(field.get(text)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let changes = cx.upsert(args[1], |text: &mut Text| {
        let mut changes = usize::from(len > text.len());
        grow_to(text, len);
        for (field, action) in steps {
            let (value, is_change) = apply(text, field, action);
            changes += usize::from(is_change);
            match value {
                Some(value) => reply.integer(value),
                None => reply.null(),
            }
        }
        changes
    })?;
    cx.changed(args[1], KeyspaceEvents::STRING, "setbit", changes);
    Ok(())
}

pub(super) fn bitfield(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    run(cx, args, true, reply)
}

pub(super) fn bitfield_ro(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    run(cx, args, false, reply)
}

/// A request that only reads needs only read permission.
pub(super) fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let mut rest = args.get(2..).unwrap_or_default();
    while let Some(option) = rest.first() {
        match (&*keyword(option), rest.len()) {
            (b"GET", 3..) => rest = &rest[3..],
            (b"OVERFLOW", 2..) => rest = &rest[2..],
            _ => return vec![(1, KeyFlags::READ_UPDATE)],
        }
    }
    vec![(1, KeyFlags::READ)]
}
