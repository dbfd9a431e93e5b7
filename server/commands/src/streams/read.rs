//! Reading entries, alone or as a consumer.

use pcache_keyspace::Kind;
use pcache_keyspace::stream::StreamId;
use pcache_protocol::{Deferred, Reply};

use super::member::Member;
use super::{Stream, ids, write_each, write_entry};
use crate::args::{Options, integer, keyword, timeout_from_ms};
use crate::table::KeyFlags;
use crate::{Args, Context, Error, Result, Wait};

pub(super) fn xlen(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    reply.integer(cx.read::<Stream>(args[1])?.map_or(0, |stream| stream.len()));
    Ok(())
}

pub(super) fn xrange(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    read_range(cx, args, false, reply)
}

pub(super) fn xrevrange(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    read_range(cx, args, true, reply)
}

fn read_range(cx: &mut Context, args: Args, backwards: bool, reply: &mut Reply) -> Result {
    let range = if backwards { ids::range(args[3], args[2])? } else { ids::range(args[2], args[3])? };
    let (mut count, mut options) = (usize::MAX, Options(&args[4..]));
    while let Some(option) = options.next() {
        if &*option != b"COUNT" {
            return Err(Error::SYNTAX);
        }
        count = integer(options.value()?)?.max(0) as usize;
    }
    match cx.read::<Stream>(args[1])? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) if backwards => {
            write_each(reply, stream.range_backwards(range).take(count), write_entry)
        }
        Some(stream) => write_each(reply, stream.range(range).take(count), write_entry),
    }
    Ok(())
}

/// Walks the options, because a group or a consumer may be called `streams`.
pub(super) fn find_keys(args: Args) -> Vec<(usize, KeyFlags)> {
    let mut at = 1;
    while let Some(arg) = args.get(at) {
        at += match &*keyword(arg) {
            b"NOACK" => 1,
            b"COUNT" | b"BLOCK" => 2,
            b"GROUP" => 3,
            b"STREAMS" => {
                return (at + 1..).take((args.len() - at - 1) / 2).map(|at| (at, KeyFlags::READ)).collect();
            }
            _ => break,
        };
    }
    Vec::new()
}

/// The arguments of XREAD or XREADGROUP.
#[derive(Default)]
struct Request<'a> {
    /// The group and the consumer.
    member: Option<[&'a [u8]; 2]>,
    count: usize,
    blocks: bool,
    timeout_ms: Option<u64>,
    skips_pending: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, in_group: bool, now_ms: i64) -> Result<Self> {
        let needs_group = |option| {
            Err(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")
                .into())
        };
        let (mut request, mut options) = (Self { count: usize::MAX, ..Self::default() }, Options(&args[1..]));
        loop {
            match (&*options.next().ok_or(Error::SYNTAX)?, options.0.len()) {
                (b"BLOCK", _) => {
                    (request.blocks, request.timeout_ms) = (true, timeout_from_ms(options.value()?, now_ms)?);
                }
                (b"COUNT", _) => {
                    let count = integer(options.value()?)?;
                    request.count = if count > 0 { count as usize } else { usize::MAX };
                }
                (b"GROUP", 2..) if !in_group => return needs_group("GROUP"),
                (b"GROUP", _) => request.member = Some([options.value()?, options.value()?]),
                (b"NOACK", _) if !in_group => return needs_group("NOACK"),
                (b"NOACK", _) => request.skips_pending = true,
                (b"STREAMS", 1..) => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        (request.keys, request.ids) = options.0.split_at(options.0.len() / 2);
        if request.keys.len() != request.ids.len() {
            let (name, newest) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must be specified."
            )
            .into());
        }
        Ok(request)
    }

    fn wait(&self) -> Wait {
        Wait {
            keys: self.keys.iter().map(|key| key.to_vec()).collect(),
            kind: Kind::Stream,
            wake_when_gone: self.member.is_some(),
            timeout_ms: self.timeout_ms,
            retry: None,
        }
    }
}

/// The streams that have something to say: a map in RESP3, and pairs in RESP2.
struct Answers {
    start: Deferred,
    len: usize,
}

impl Answers {
    fn begin(&mut self, key: &[u8], reply: &mut Reply) {
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(key);
        self.len += 1;
    }

    /// True if the client should wait instead.
    fn finish(self, may_wait: bool, reply: &mut Reply) -> bool {
        match self.len {
            0 if may_wait => return true,
            0 => reply.null_array(),
            len => reply.finish(self.start, if reply.is_resp3() { Reply::map } else { Reply::array }, len),
        }
        false
    }
}

pub(super) fn xread(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    const NEEDS_GROUP: Error = Error::new(
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
    );
    let request = Request::parse(args, false, cx.now_ms)?;
    let mut answers = Answers { start: reply.defer(), len: 0 };
    let mut seen_ids = Vec::with_capacity(request.keys.len());
    for (key, id) in request.keys.iter().zip(request.ids) {
        let stream = cx.read::<Stream>(key)?;
        let seen = match *id {
            b"$" => stream.map(|stream| stream.history.last_id).unwrap_or_default(),
            b">" => return Err(NEEDS_GROUP),
            id => ids::exact(id)?,
        };
        seen_ids.push(seen);
        let Some((stream, start)) = stream.zip(seen.successor()) else { continue };
        let mut entries = stream.range(start..=StreamId::MAX).take(request.count).peekable();
        if entries.peek().is_some() {
            answers.begin(key, reply);
            write_each(reply, entries, write_entry);
        }
    }
    if answers.finish(request.blocks && cx.can_block, reply) {
        let before_ids = args[..args.len() - seen_ids.len()].iter().map(|arg| arg.to_vec());
        let retry = before_ids.chain(seen_ids.iter().map(|id| id.text().to_vec())).collect();
        cx.wait = Some(Wait { retry: Some(retry), ..request.wait() });
    }
    Ok(())
}

pub(super) fn xreadgroup(cx: &mut Context, args: Args, reply: &mut Reply) -> Result {
    const MEANINGLESS: Error = Error::new(
        "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
         by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty \
         result set.",
    );
    let request = Request::parse(args, true, cx.now_ms)?;
    let [group, name] = request.member.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut sources = Vec::with_capacity(request.keys.len());
    for (key, id) in request.keys.iter().zip(request.ids) {
        let member = Member::find(cx, [key, group, name], " in XREADGROUP with GROUP option")?;
        // As in Redis, the highest ID also asks for new entries.
        let history_from = match *id {
            b"$" => return Err(MEANINGLESS),
            b">" => None,
            id => ids::exact(id)?.successor(),
        };
        sources.push((member, history_from));
    }
    let mut answers = Answers { start: reply.defer(), len: 0 };
    for (member, history_from) in sources {
        member.check_in(cx);
        match history_from {
            Some(start) => {
                answers.begin(member.key, reply);
                deliver_again(cx, &member, start, request.count, reply);
            }
            None => deliver_new(cx, &member, &request, &mut answers, reply),
        }
    }
    if answers.finish(request.blocks && cx.can_block, reply) {
        cx.wait = Some(request.wait());
    }
    Ok(())
}

fn deliver_new(
    cx: &mut Context,
    member: &Member,
    request: &Request,
    answers: &mut Answers,
    reply: &mut Reply,
) {
    let (stream, group) = member.view(cx);
    let Some(start) = group.last_delivered_id.successor() else { return };
    let mut entries = stream.range(start..=StreamId::MAX).take(request.count).peekable();
    if entries.peek().is_none() {
        return;
    }
    answers.begin(member.key, reply);
    let (mut ids, mut entries_read) = (Vec::new(), group.entries_read);
    write_each(reply, entries, |reply, entry| {
        ids.push(entry.id);
        entries_read = stream.entries_read_after(entries_read, entry.id);
        write_entry(reply, entry);
    });
    if !request.skips_pending {
        member.assign(cx, &ids, cx.now_ms, 1);
        member.mark_active(cx);
    }
    member.advance(cx, ids[ids.len() - 1], entries_read);
}

fn deliver_again(cx: &mut Context, member: &Member, start: StreamId, count: usize, reply: &mut Reply) {
    let (stream, group) = member.view(cx);
    let pending = group.pending_in(start..=StreamId::MAX, group.consumer(member.name)).take(count);
    let mut delivered = Vec::new();
    write_each(reply, pending, |reply, (id, pending)| match stream.get(id) {
        Some(entry) => {
            delivered.push((id, pending.deliveries.saturating_add(1)));
            write_entry(reply, entry);
        }
        None => {
            reply.array(2);
            reply.bulk(&*id.text());
            reply.null_array();
        }
    });
    for alike in delivered.chunk_by(|a, b| a.1 == b.1) {
        let ids: Vec<StreamId> = alike.iter().map(|&(id, _)| id).collect();
        member.assign(cx, &ids, cx.now_ms, alike[0].1);
    }
}
