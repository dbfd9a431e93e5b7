//! FCALL and FUNCTION. Libraries are data: a change to them is logged, and snapshots hold their source.

use std::time::{Duration, Instant};

use pcache_commands::args::{Options, keyword};
use pcache_commands::table::{Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_formats::rdb;
use pcache_protocol::number::parse_i64;
use pcache_protocol::{Reply, glob};
use pcache_scripting::{Conflict, Libraries, Library, Memory, Refusal};

use super::run::{Invocation, Kind};
use super::{
    MAY_WRITE, READ_ONLY, Scripting, check_flush_mode, keys_and_arguments, refused, runner, write_log,
};
use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

/// How long the top-level code of the libraries in one request may run.
const LOAD_TIME: Duration = Duration::from_millis(500);

pub fn commands() -> Vec<Row> {
    let function = |usage, arity, flags, handler: Handler| {
        row(Group::SCRIPTING, usage, arity, flags | Flags::NOSCRIPT, handler)
    };
    let (none, adds, busy) = (Flags::empty(), Flags::WRITE | Flags::DENYOOM, Flags::ALLOW_BUSY);
    vec![
        runner("fcall function numkeys [key ...] [argument ...]", fcall::<MAY_WRITE>)
            .summary("Calls a function"),
        runner("fcall_ro function numkeys [key ...] [argument ...]", fcall::<READ_ONLY>)
            .summary("Calls a function that has the no-writes flag"),
        function("function|load [REPLACE] code", -3, adds, load).summary("Adds a library of functions"),
        function("function|delete library", 3, Flags::WRITE, delete).summary("Removes a library"),
        function("function|flush [ASYNC|SYNC]", -2, Flags::WRITE, flush).summary("Removes all libraries"),
        function("function|list [LIBRARYNAME pattern] [WITHCODE]", -2, none, list)
            .summary("Describes libraries"),
        function("function|dump", 2, none, dump).summary("Serializes all libraries"),
        function("function|restore payload [APPEND|REPLACE|FLUSH]", -3, adds, restore)
            .summary("Adds the libraries from FUNCTION DUMP"),
        function("function|stats", 2, busy, stats)
            .summary("Describes the running function and counts the rest"),
        function("function|kill", 2, busy, |server, _, _, reply| server.kill_script(Kind::Function, reply))
            .summary("Stops a function that has not written"),
    ]
}

impl Scripting {
    /// For a snapshot.
    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        self.libraries.iter().map(|library| library.code.clone()).collect()
    }

    /// Adds the libraries of a snapshot.
    pub fn add_libraries(&mut self, sources: &[Vec<u8>]) -> std::result::Result<(), Refusal> {
        self.memory.set_limit(Memory::MAX_LIMIT_BYTES);
        let libraries = self.compile(sources, None)?;
        self.libraries.install(libraries, Conflict::Replace)
    }

    fn compile(
        &self,
        sources: &[impl AsRef<[u8]>],
        deadline: Option<Instant>,
    ) -> std::result::Result<Vec<Library>, Refusal> {
        sources
            .iter()
            .map(|code| Library::compile(code.as_ref(), &self.memory, deadline, &mut write_log))
            .collect()
    }
}

impl Server {
    /// A replay has no deadline and the highest memory limit.
    fn compile_libraries(&mut self, id: ClientId, sources: &[impl AsRef<[u8]>]) -> Result<Vec<Library>> {
        if self.is_replaying(id) {
            self.scripting.memory.set_limit(Memory::MAX_LIMIT_BYTES);
            return self.scripting.compile(sources, None).map_err(refused);
        }
        self.scripting.limit_memory(&self.config);
        let deadline = || Instant::now() + LOAD_TIME;
        for source in sources {
            Library::check_portable(source.as_ref(), &self.scripting.memory, deadline()).map_err(refused)?;
        }
        self.scripting.compile(sources, Some(deadline())).map_err(refused)
    }

    fn log_library_change(&mut self, request: Args) {
        self.store.effects.changes += 1;
        self.store.effects.log.append(None, request);
    }
}

fn fcall<const IS_READ_ONLY: bool>(
    server: &mut Server,
    id: ClientId,
    request: Args,
    reply: &mut Reply,
) -> Result {
    let script =
        server.scripting.libraries.function(request[1]).ok_or(Error::new("ERR Function not found"))?;
    let key_count = parse_i64(request[2]).ok_or(Error::new("ERR Bad number of keys provided"))?;
    let (keys, arguments) = keys_and_arguments(request, key_count)?;
    server.scripting.limit_memory(&server.config);
    let call =
        Invocation { kind: Kind::Function, script, is_read_only: IS_READ_ONLY, request, keys, arguments };
    server.run_script(id, call, reply)
}

fn load(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (options, code) = args[2..].split_at(args.len() - 3);
    if let Some(unknown) = options.iter().find(|option| &*keyword(option) != b"REPLACE") {
        return Err(Error::quoting("ERR Unknown option given: ", unknown, ""));
    }
    let libraries = server.compile_libraries(id, code)?;
    reply.bulk(&libraries[0].name);
    let conflict = if options.is_empty() { Conflict::Refuse } else { Conflict::Replace };
    server.scripting.libraries.install(libraries, conflict).map_err(refused)?;
    server.log_library_change(args);
    Ok(())
}

fn delete(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    if !server.scripting.libraries.remove(args[2]) {
        return Err(Error::new("ERR Library not found"));
    }
    server.log_library_change(args);
    reply.ok();
    Ok(())
}

fn flush(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    check_flush_mode(args, "FUNCTION FLUSH only supports")?;
    server.scripting.libraries = Libraries::default();
    server.log_library_change(args);
    reply.ok();
    Ok(())
}

fn list(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (mut pattern, mut with_code) = (None, false);
    let mut options = Options(&args[2..]);
    while let ([word, ..], Some(option)) = (options.0, options.next()) {
        match &*option {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern =
                    Some(options.value().map_err(|_| Error::new("ERR library name argument was not given"))?);
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", word, "")),
        }
    }
    let is_wanted =
        |library: &&Library| glob::matches_ignoring_case(pattern.unwrap_or(b"*"), library.name.as_bytes());
    let libraries: Vec<_> = server.scripting.libraries.iter().filter(is_wanted).collect();
    reply.array(libraries.len());
    for library in libraries {
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(&library.name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(library.functions.len());
        for function in &library.functions {
            let flags = function.script.flags().unwrap_or_default().words();
            reply.map(3);
            reply.field("name").bulk(function.script.name());
            reply.field("description").bulk_or_null(function.description.as_ref());
            reply.field("flags").set(flags.len());
            flags.iter().for_each(|flag| reply.status(flag));
        }
        if with_code {
            reply.field("library_code").bulk(&library.code);
        }
    }
    Ok(())
}

fn dump(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let mut payload = Vec::new();
    let mut writer = rdb::Writer::payload(&mut payload, rdb::WriteOptions::default());
    let written =
        server.scripting.libraries.iter().try_for_each(|library| writer.function_library(&library.code));
    written.and_then(|()| writer.finish()).expect("a Vec accepts every write");
    reply.bulk(payload);
    Ok(())
}

fn restore(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let conflict = match (args.get(3).map(|policy| keyword(policy)).as_deref(), args.len()) {
        (_, 5..) => return Err(Error::subcommand_syntax(args)),
        (None | Some(b"APPEND"), _) => Conflict::Refuse,
        (Some(b"REPLACE"), _) => Conflict::Replace,
        (Some(b"FLUSH"), _) => Conflict::Flush,
        _ => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::read_function_payload(args[2]).map_err(|cause| match cause {
        rdb::Cause::NotRdb | rdb::Cause::Version(_) | rdb::Cause::Checksum { .. } => {
            Error::new("ERR DUMP payload version or checksum are wrong")
        }
        rdb::Cause::UnknownType(_) => Error::new("ERR given type is not a function"),
        _ => Error::new("ERR can not read data type"),
    })?;
    let libraries = server.compile_libraries(id, &sources)?;
    let old_names = server.scripting.libraries.iter().map(|library| library.name.clone());
    let is_replaced =
        |name: &String| conflict == Conflict::Flush || libraries.iter().any(|new| new.name == *name);
    let replaced: Vec<_> = old_names.filter(is_replaced).collect();
    server.scripting.libraries.install(libraries, conflict).map_err(refused)?;
    // Redis 7.0 could not replay a payload that came from a newer server.
    replaced.iter().for_each(|name| server.log_library_change(&[b"FUNCTION", b"DELETE", name.as_bytes()]));
    sources.iter().for_each(|code| server.log_library_change(&[b"FUNCTION", b"LOAD", code]));
    reply.ok();
    Ok(())
}

fn stats(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let Scripting { running, libraries, .. } = &server.scripting;
    reply.map(2);
    reply.field("running_script");
    match running {
        None => reply.null(),
        Some(running) if running.kind == Kind::Eval => return Err(running.kind.busy_error()),
        Some(running) => {
            reply.map(3);
            reply.field("name").bulk(running.script.name());
            reply.field("command").bulk_array(running.request.as_deref().unwrap_or_default());
            reply.field("duration_ms").integer(running.started_at.elapsed().as_millis());
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").integer(libraries.iter().len());
    reply.field("functions_count").integer(libraries.function_count());
    Ok(())
}
