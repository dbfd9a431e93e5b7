//! Entries as the commands that rebuild them: the base of an AOF without a preamble.

use std::collections::BTreeSet;
use std::io::{self, Write};

use pcache_keyspace::stream::{Group, Stream, StreamId};
use pcache_keyspace::{Entry, Hash, HashView, Kind, List, Set, SortedSet, Type};
use pcache_protocol::number::{format_f64, format_int};
use pcache_protocol::{push_bulk, push_header};

use super::SaveOptions;

const BUFFER_BYTES: usize = 256 << 10;
const ELEMENTS_PER_COMMAND: usize = 64;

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
            Kind::List => {
                let list = List::view(value);
                self.batches([b"RPUSH", key], (list.len(), 1), list.iter(), |out, item| out.arg(&item))?;
            }
            Kind::Set => {
                let set = Set::view(value);
                self.batches([b"SADD", key], (set.len(), 1), set.iter(), |out, member| out.arg(&member))?;
            }
            Kind::SortedSet => {
                let set = SortedSet::view(value);
                self.batches([b"ZADD", key], (set.len(), 2), set.iter(), |out, (member, score)| {
                    out.arg(&format_f64(score)).and_then(|()| out.arg(&member))
                })?;
            }
            Kind::Hash => self.hash(key, Hash::view(value), value.next_deadline().is_some())?,
            Kind::Stream => self.stream(key, <Box<Stream>>::view(value))?,
        }
        entry.expires_at().map_or(Ok(()), |at_ms| self.command(&[b"PEXPIREAT", key, &format_int(at_ms)]))
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.flush()
    }

    /// Spreads `len` elements, for each of which `write` adds `args_each` arguments, over commands.
    fn batches<T>(
        &mut self,
        start: [&[u8]; 2],
        (len, args_each): (usize, usize),
        elements: impl Iterator<Item = T>,
        write: impl Fn(&mut Self, T) -> io::Result<()>,
    ) -> io::Result<()> {
        elements.enumerate().try_for_each(|(done, element)| {
            if done.is_multiple_of(ELEMENTS_PER_COMMAND) {
                self.open(&start, ELEMENTS_PER_COMMAND.min(len - done) * args_each)?;
            }
            write(self, element)
        })
    }

    fn hash(&mut self, key: &[u8], hash: HashView<'_>, has_ttls: bool) -> io::Result<()> {
        self.batches([b"HSET", key], (hash.len(), 2), hash.iter(), |out, field| {
            out.arg(&field.name).and_then(|()| out.arg(&field.value))
        })?;
        if has_ttls {
            for (name, at_ms) in hash.iter().filter_map(|field| Some((field.name, field.expires_at?))) {
                self.command(&[b"HPEXPIREAT", key, &format_int(at_ms), b"FIELDS", b"1", &name])?;
            }
        }
        Ok(())
    }

    /// Only an entry that is there can be made pending, and only an entry creates a stream. So placeholders
    /// stand in for the missing ones until the groups are complete.
    fn stream(&mut self, key: &[u8], stream: &Stream) -> io::Result<()> {
        let history = stream.history;
        let pending = stream.groups.values().flat_map(|group| group.pending().range(..=history.last_id));
        let mut placeholders: BTreeSet<_> =
            pending.map(|(&id, _)| id).filter(|&id| stream.get(id).is_none()).collect();
        if stream.is_empty() && placeholders.is_empty() {
            placeholders.insert(StreamId { ms: 0, seq: 1 });
        }

        let mut entries = stream.iter().peekable();
        for placeholder in placeholders.iter().map(Some).chain([None]) {
            while let Some(mut entry) = entries.next_if(|entry| placeholder.is_none_or(|&id| entry.id < id)) {
                self.open(&[b"XADD", key, &entry.id.text()], 2 * entry.fields.clone().count())?;
                entry.fields.try_for_each(|(name, value)| self.arg(&name).and_then(|()| self.arg(&value)))?;
            }
            placeholder.map_or(Ok(()), |id| self.command(&[b"XADD", key, &id.text(), b"", b""]))?;
        }
        stream.groups.iter().try_for_each(|(name, group)| self.group(key, name, group))?;

        // Trimming, unlike XDEL, does not raise the highest deleted ID, which XSETID cannot reset to zero.
        let after_first = stream.first_id().map(|first| placeholders.split_off(&first)).unwrap_or_default();
        if !placeholders.is_empty() {
            self.command(&[b"XTRIM", key, b"MAXLEN", &format_int(stream.len() + after_first.len())])?;
        }
        after_first.iter().try_for_each(|id| self.command(&[b"XDEL", key, &id.text()]))?;
        let (last, added) = (history.last_id.text(), format_int(history.entries_added));
        let deleted = history.max_deleted_id.min(history.last_id).text();
        self.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted])?;

        // Last, because newer servers cap a group's counter at the stream's.
        stream.groups.iter().try_for_each(|(name, group)| {
            let (id, read) =
                (group.last_delivered_id.text(), group.entries_read.map_or(-1, |read| read as i64));
            self.command(&[b"XGROUP", b"SETID", key, name, &id, b"ENTRIESREAD", &format_int(read)])
        })
    }

    fn group(&mut self, key: &[u8], name: &[u8], group: &Group) -> io::Result<()> {
        self.command(&[b"XGROUP", b"CREATE", key, name, b"0"])?;
        for consumer in group.consumers() {
            self.command(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()])?;
        }
        group.pending().iter().try_for_each(|(id, pending)| {
            let (time, count) = (format_int(pending.delivered_at_ms), format_int(pending.deliveries));
            let options: [&[u8]; 6] = [b"TIME", &time, b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"];
            self.open(&[b"XCLAIM", key, name, pending.owner(), b"0", &id.text()], options.len())?;
            options.iter().try_for_each(|option| self.arg(option))
        })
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
