//! Reads the records of an RDB file or a DUMP payload, and hands values to [`values`].

mod input;
mod legacy;
mod opaque;
mod stream;
mod values;
mod visitor;

use std::io::Read;

use input::Input;
use values::Scratch;
pub use visitor::Visitor;

use super::codes::opcode;
use super::error::{Result, ensure};
use super::{Cause, Checksum, End, Error, Key, Version, crc64};

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    pub verify_checksum: bool,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self { verify_checksum: true }
    }
}

/// Whether a file that begins with `start` (six bytes are enough) is meant to be an RDB.
pub fn has_magic(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

/// Reads one RDB from `source`, which needs no buffer of its own and may go on after the RDB's end.
pub fn read(
    mut source: impl Read,
    options: ReadOptions,
    visitor: &mut impl Visitor,
) -> std::result::Result<End, Error> {
    let mut input = Input::new(&mut source, options.verify_checksum);
    let version = header(&mut input).map_err(|cause| Error { offset: 0, key: None, cause })?;
    let mut reader = Reader::new(input, version);
    let checksum = reader.records(visitor).and_then(|()| reader.checksum());
    match checksum {
        Ok(checksum) => {
            let (size_bytes, read_ahead) = (reader.input.offset(), reader.input.read_ahead().to_vec());
            Ok(End { version, checksum, size_bytes, read_ahead })
        }
        Err(cause) => Err(reader.locate(cause)),
    }
}

/// Reads the value in a DUMP payload. Its version and checksum are verified before anything is visited.
pub fn read_payload(payload: &[u8], visitor: &mut impl Visitor) -> std::result::Result<(), Error> {
    let (mut body, version) =
        payload_footer(payload).map_err(|cause| Error { offset: payload.len() as u64, key: None, cause })?;
    let size_bytes = body.len() as u64;
    let mut reader = Reader::new(Input::new(&mut body, false), version);
    reader.payload(size_bytes, visitor).map_err(|cause| reader.locate(cause))
}

/// Reads the source of each library in a FUNCTION DUMP payload.
pub fn read_function_payload(payload: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut body, _) = payload_footer(payload)?;
    let size_bytes = body.len() as u64;
    let (mut input, mut sources) = (Input::new(&mut body, false), Vec::new());
    while input.offset() < size_bytes {
        match input.byte()? {
            opcode::FUNCTION => sources.push(input.string()?.to_vec()),
            other => return Err(Cause::UnknownType(other)),
        }
    }
    Ok(sources)
}

fn header(input: &mut Input<'_>) -> Result<Version> {
    let header = input.array::<9>()?;
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0, |sum, digit| Some(sum * 10 + char::from(*digit).to_digit(10)? as u16))
    };
    let version = match (header.strip_prefix(b"REDIS"), header.strip_prefix(b"VALKEY")) {
        (Some(digits), _) => number(digits).map(Version::Redis),
        (_, Some(digits)) => number(digits).map(Version::Valkey),
        _ if header.starts_with(b"VCS") => {
            return Err(Cause::refused("Valkey's whole-file compression is not supported"));
        }
        _ => None,
    };
    readable(version.ok_or(Cause::NotRdb)?)
}

fn readable(version: Version) -> Result<Version> {
    if version.is_readable() { Ok(version) } else { Err(Cause::Version(version)) }
}

fn payload_footer(payload: &[u8]) -> Result<(&[u8], Version)> {
    let (covered, stored) = payload.split_last_chunk().ok_or(Cause::NotRdb)?;
    let (body, number) = covered.split_last_chunk().ok_or(Cause::NotRdb)?;
    let version = readable(match u16::from_le_bytes(*number) {
        number @ ..80 => Version::Redis(number),
        number => Version::Valkey(number),
    })?;
    let mut checksum = crc64();
    checksum.update(covered);
    let (stored, computed) = (u64::from_le_bytes(*stored), checksum.finalize());
    if stored == computed { Ok((body, version)) } else { Err(Cause::Checksum { stored, computed }) }
}

/// What the opcodes before a key have said about it.
#[derive(Default)]
struct Attributes {
    expires_at_ms: Option<i64>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
    /// The first module that attached metadata.
    module: Option<Box<str>>,
}

struct Reader<'s> {
    input: Input<'s>,
    version: Version,
    database: u64,
    name: Vec<u8>,
    /// Whether `name` is the key being read.
    inside_key: bool,
    scratch: Scratch,
}

impl<'s> Reader<'s> {
    fn new(input: Input<'s>, version: Version) -> Self {
        Self { input, version, database: 0, name: Vec::new(), inside_key: false, scratch: Scratch::default() }
    }

    fn locate(&self, cause: Cause) -> Error {
        let unread = if matches!(cause, Cause::Truncated) { self.input.read_ahead().len() } else { 0 };
        let key = self.inside_key.then(|| self.name.clone());
        Error { offset: self.input.offset() + unread as u64, key, cause }
    }

    fn records(&mut self, visitor: &mut impl Visitor) -> Result<()> {
        let mut next = Attributes::default();
        loop {
            let input = &mut self.input;
            match input.byte()? {
                type_code @ ..opcode::KEY_METADATA => {
                    let start = input.offset() - 1;
                    input.string_into(&mut self.name)?;
                    self.inside_key = true;
                    self.key(type_code, start, std::mem::take(&mut next), visitor)?;
                    self.inside_key = false;
                }
                opcode::EXPIRY_MS => next.expires_at_ms = Some(input.time_ms()?).filter(|&at| at != -1),
                opcode::EXPIRY_SECONDS => {
                    next.expires_at_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => next.idle_seconds = Some(input.length()?),
                opcode::FREQUENCY => next.frequency = Some(input.byte()?),
                opcode::KEY_METADATA if self.version.is_valkey() => {
                    return Err(Cause::refused("the state of a Valkey slot import is not supported"));
                }
                opcode::KEY_METADATA => next.module = opaque::key_metadata(input)?,
                opcode::SELECT => self.database = input.length()?,
                opcode::SIZE_HINT => {
                    visitor.database_size(self.database, input.length()?, input.length()?)?
                }
                opcode::SLOT_SIZES => (0..3).try_for_each(|_| input.length().map(drop))?,
                opcode::AUX => {
                    input.string_into(&mut self.name)?;
                    visitor.aux(&self.name, input.string()?)?;
                }
                opcode::FUNCTION => visitor.function_library(input.string()?)?,
                opcode::FUNCTION_PRE_RELEASE => {
                    return Err(Cause::refused(
                        "functions of a Redis 7.0 release candidate are not supported",
                    ));
                }
                opcode::MODULE_AUX => opaque::module(input, visitor)?,
                opcode::END => return Ok(()),
            }
        }
    }

    #[inline]
    fn key(
        &mut self,
        type_code: u8,
        start: u64,
        about: Attributes,
        visitor: &mut impl Visitor,
    ) -> Result<()> {
        let key = Key {
            database: self.database,
            name: &self.name,
            kind: values::kind(type_code, self.version)?,
            expires_at_ms: about.expires_at_ms,
            idle_seconds: about.idle_seconds,
            frequency: about.frequency,
        };
        visitor.begin_key(&key)?;
        if let Some(module) = &about.module {
            visitor.module_data(module)?;
        }
        values::read(&mut self.input, type_code, self.version, &mut self.scratch, visitor)?;
        visitor.end_key(&key, self.input.offset() - start)
    }

    fn checksum(&mut self) -> Result<Checksum> {
        if self.version.number() < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(Checksum::Absent);
        }
        match (self.input.checksum(), u64::from_le_bytes(self.input.array()?)) {
            (_, 0) => Ok(Checksum::Absent),
            (None, _) => Ok(Checksum::Skipped),
            (Some(computed), stored) if computed == stored => Ok(Checksum::Verified),
            (Some(computed), stored) => Err(Cause::Checksum { stored, computed }),
        }
    }

    fn payload(&mut self, size_bytes: u64, visitor: &mut impl Visitor) -> Result<()> {
        let mut about = Attributes::default();
        let mut type_code = self.input.byte()?;
        if type_code == opcode::KEY_METADATA && !self.version.is_valkey() {
            about.module = opaque::key_metadata(&mut self.input)?;
            type_code = self.input.byte()?;
        }
        self.key(type_code, 0, about, visitor)?;
        ensure(self.input.offset() == size_bytes, "a payload has bytes after its value")
    }
}
