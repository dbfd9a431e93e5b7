//! Entries as the commands that rebuild them: the base of an AOF without a preamble.

use std::io::{self, Write};

use pcache_keyspace::{Entry, Kind, Type};
use pcache_protocol::number::format_int;
use pcache_protocol::{push_bulk, push_header};

use super::SaveOptions;

const BUFFER_BYTES: usize = 256 << 10;

pub(super) struct Commands<'o> {
    out: &'o mut dyn Write,
    buffer: Vec<u8>,
    now_ms: i64,
}

impl<'o> Commands<'o> {
    pub(super) fn begin(out: &'o mut dyn Write, options: &SaveOptions<'_>) -> io::Result<Self> {
        let mut commands = Self { out, buffer: Vec::new(), now_ms: options.now_ms };
        for source in &options.extras.function_libraries {
            commands.command(&[b"FUNCTION", b"LOAD", source])?;
        }
        Ok(commands)
    }

    pub(super) fn select(&mut self, number: usize) -> io::Result<()> {
        self.command(&[b"SELECT", &format_int(number)])
    }

    pub(super) fn entry(&mut self, entry: Entry<'_>) -> io::Result<()> {
        if entry.is_expired(self.now_ms) {
            return Ok(());
        }
        let (key, value) = (entry.key(), entry.value());
        match entry.kind() {
            Kind::String => self.command(&[b"SET", key, <Vec<u8>>::view(value)])?,
            kind => return Err(io::Error::other(format!("cannot save a {}", kind.name()))),
        }
        entry.expires_at().map_or(Ok(()), |at_ms| self.command(&[b"PEXPIREAT", key, &format_int(at_ms)]))
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.flush()
    }

    fn command(&mut self, args: &[&[u8]]) -> io::Result<()> {
        self.open(args, 0)
    }

    /// Starts a command with `args`, which `further` more must follow.
    fn open(&mut self, args: &[&[u8]], further: usize) -> io::Result<()> {
        push_header(&mut self.buffer, b'*', args.len() + further);
        args.iter().try_for_each(|arg| self.arg(arg))
    }

    fn arg(&mut self, arg: &[u8]) -> io::Result<()> {
        if self.buffer.len() + arg.len() < BUFFER_BYTES {
            push_bulk(&mut self.buffer, arg);
            return Ok(());
        }
        push_header(&mut self.buffer, b'$', arg.len());
        self.flush()?;
        arg.chunks(BUFFER_BYTES).try_for_each(|part| self.out.write_all(part))?;
        self.buffer.extend_from_slice(b"\r\n");
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }
}
