//! COMMAND: the command table, as clients read it.

use pcache_commands::args::keyword;
use pcache_commands::table::{Begin, Categories, Find, Flags, Group, KeyFlags, KeySpec, Spec};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::{Reply, glob};

use crate::client::ClientId;
use crate::dispatch::{Command, Handler, Registry, Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let command = |usage, arity, handler: Handler| {
        row(Group::SERVER, usage, arity, Flags::LOADING | Flags::STALE, handler)
            .categories(Categories::CONNECTION)
    };
    vec![
        command("command", -1, info).summary("Describes every command"),
        command("command|count", 2, count).summary("Counts the commands"),
        command("command|info [name ...]", -2, info).summary("Gives commands' arity, flags and keys"),
        command("command|docs [name ...]", -2, docs).summary("Gives commands' summaries"),
        command("command|list [FILTERBY MODULE name|ACLCAT category|PATTERN pattern]", -2, list)
            .summary("Lists the commands' names"),
        command("command|getkeys command [argument ...]", -3, getkeys)
            .summary("Picks the keys out of a request"),
        command("command|getkeysandflags command [argument ...]", -3, getkeys)
            .summary("The same, with what is done to each"),
    ]
}

fn find_by_full_name<'a>(registry: &'a Registry, name: &[u8]) -> Option<&'a Command> {
    let parts: Vec<&[u8]> = name.split(|&byte| byte == b'|').collect();
    registry.find(&parts).filter(|command| parts.len() == 1 + usize::from(command.sub_name().is_some()))
}

fn named_or_all<'a>(registry: &'a Registry, args: Args) -> Vec<Option<&'a Command>> {
    match args.get(2..) {
        None | Some([]) => registry.callable().into_iter().map(Some).collect(),
        Some(names) => names.iter().map(|name| find_by_full_name(registry, name)).collect(),
    }
}

fn count(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(server.commands.callable().len());
    Ok(())
}

fn info(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let commands = named_or_all(server.commands, args);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(server.commands, command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

/// The first key, the last and the step, for clients that predate key specs; and whether those miss some keys.
fn simple_key_range(spec: &Spec) -> ([isize; 3], bool) {
    let (mut range, mut is_movable) = ([0; 3], false);
    for keys in &spec.key_specs {
        is_movable |= keys.flags.contains(KeyFlags::INCOMPLETE);
        let (Begin::Index(first), Find::Range { last, step, .. }) = (keys.begin, keys.find) else {
            is_movable = true;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match range {
            [0, ..] => range = [first, last, step],
            [start, end, 1] if step == 1 && first == end + 1 => range = [start, last, 1],
            _ => is_movable = true,
        }
    }
    (range, is_movable)
}

fn write_words(words: impl Iterator<Item = String>, reply: &mut Reply) {
    let words: Vec<String> = words.collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word));
}

fn write_key_flags(flags: KeyFlags, reply: &mut Reply) {
    write_words(
        flags.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }),
        reply,
    );
}

fn write_info(registry: &Registry, command: &Command, reply: &mut Reply) {
    let spec = &command.spec;
    let (range, is_movable) = simple_key_range(spec);
    let flags = spec.flags.difference(Flags::MAY_REPLICATE).iter_names().map(|(name, _)| name.to_lowercase());
    reply.array(10);
    reply.field(spec.name).integer(spec.arity);
    write_words(flags.chain(is_movable.then(|| "movablekeys".into())), reply);
    range.into_iter().for_each(|number| reply.integer(number));
    write_words(spec.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())), reply);
    // The tips are for cluster proxies.
    reply.set(0);
    reply.set(spec.key_specs.len());
    spec.key_specs.iter().for_each(|keys| write_key_spec(keys, reply));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    registry.subcommands(command).for_each(|child| write_info(registry, child, reply));
}

fn write_key_spec(keys: &KeySpec, reply: &mut Reply) {
    let method = |reply: &mut Reply, step, kind, word: Option<&str>, numbers: &[(&str, isize)]| {
        reply.field(step).map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(numbers.len() + usize::from(word.is_some()));
        word.into_iter().for_each(|word| reply.field("keyword").bulk(word));
        numbers.iter().for_each(|&(name, number)| reply.field(name).integer(number));
    };
    reply.map(3);
    write_key_flags(keys.flags, reply.field("flags"));
    match keys.begin {
        Begin::Index(index) => method(reply, "begin_search", "index", None, &[("index", index as isize)]),
        Begin::Keyword { word, from } => {
            method(reply, "begin_search", "keyword", Some(word), &[("startfrom", from as isize)])
        }
        Begin::Unknown => method(reply, "begin_search", "unknown", None, &[]),
    }
    match keys.find {
        Find::Range { last, step, limit } => {
            method(
                reply,
                "find_keys",
                "range",
                None,
                &[("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)],
            );
        }
        Find::Counted => {
            method(reply, "find_keys", "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])
        }
        Find::Unknown => method(reply, "find_keys", "unknown", None, &[]),
    }
}

fn docs(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    write_docs(
        server.commands,
        &Vec::from_iter(named_or_all(server.commands, args).into_iter().flatten()),
        reply,
    );
    Ok(())
}

fn write_docs(registry: &Registry, commands: &[&Command], reply: &mut Reply) {
    reply.map(commands.len());
    for command @ Command { spec, .. } in commands {
        let has_children = !command.subcommands.is_empty();
        reply.field(spec.name).map(2 + usize::from(!spec.syntax.is_empty()) + usize::from(has_children));
        reply.field("summary").bulk(format!("{}.", spec.summary));
        reply.field("group").bulk(spec.group.name);
        if !spec.syntax.is_empty() {
            // The whole syntax as one argument, which is enough for redis-cli's hints.
            reply.field("arguments").array(1);
            reply.map(2);
            reply.field("name").bulk(spec.syntax);
            reply.field("type").bulk("string");
        }
        if has_children {
            write_docs(registry, &Vec::from_iter(registry.subcommands(command)), reply.field("subcommands"));
        }
    }
}

fn list(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let registry = server.commands;
    let with_children = registry
        .callable()
        .into_iter()
        .flat_map(|command| [command].into_iter().chain(registry.subcommands(command)));
    let mut specs: Vec<&Spec> = with_children.map(|command| &command.spec).collect();
    match args[2..] {
        [] => {}
        [filter_by, filter, value] if &*keyword(filter_by) == b"FILTERBY" => match &*keyword(filter) {
            b"MODULE" => specs.clear(),
            b"PATTERN" => specs.retain(|spec| glob::matches_ignoring_case(value, spec.name.as_bytes())),
            b"ACLCAT" => {
                let category = Categories::from_name(&String::from_utf8_lossy(&keyword(value)));
                specs.retain(|spec| category.is_some_and(|category| spec.categories.contains(category)));
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    reply.bulk_array(specs.iter().map(|spec| spec.name));
    Ok(())
}

fn getkeys(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let request = &args[2..];
    let spec = &server.commands.find(request).ok_or(Error::new("ERR Invalid command specified"))?.spec;
    if spec.key_specs.iter().all(|keys| keys.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !spec.accepts(request.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let keys = spec.keys(request);
    if keys.is_empty() && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (position, flags) in keys {
        if &*keyword(args[1]) == b"GETKEYS" {
            reply.bulk(request[position]);
        } else {
            reply.array(2);
            write_key_flags(flags, reply.field(request[position]));
        }
    }
    Ok(())
}
