//! The ACL command.

use pcache_acl::{Selector, category, category_names};
use pcache_commands::args::{integer, keyword};
use pcache_commands::table::{Categories, Flags, Group};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::dispatch::{Handler, Row, admin_row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    let flags = Flags::NOSCRIPT | Flags::LOADING | Flags::STALE;
    let open = |usage, arity, handler: Handler| row(Group::SERVER, usage, arity, flags, handler);
    vec![
        open("acl|whoami", 2, whoami).summary("Names this connection's user"),
        open("acl|cat [category]", -2, cat).summary("Lists the categories, or the commands in one"),
        open("acl|genpass [bits]", -2, genpass).summary("Makes a random password"),
        admin_row("acl|setuser user [rule ...]", -3, setuser).summary("Creates or changes a user"),
        admin_row("acl|deluser user ...", -3, deluser).summary("Removes users and closes their connections"),
        admin_row("acl|getuser user", 3, getuser).summary("Describes a user"),
        admin_row("acl|users", 2, users).summary("Names the users"),
        admin_row("acl|list", 2, list).summary("Lists the users with their rules"),
        admin_row("acl|dryrun user command [argument ...]", -4, dryrun)
            .summary("Says whether a user may run a command"),
        admin_row("acl|log [count | RESET]", -2, log).summary("Lists or forgets the latest refusals"),
        admin_row("acl|load", 2, load).summary("Replaces the users with those in aclfile"),
        admin_row("acl|save", 2, save).summary("Writes the users to aclfile"),
    ]
}

fn refusal(error: impl std::fmt::Display) -> Error {
    format!("ERR {error:#}").into()
}

/// The argument of a subcommand that takes at most one.
fn optional_argument<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 { Err(Error::subcommand_syntax(args)) } else { Ok(args.get(2).copied()) }
}

fn whoami(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.bulk(server.user_name(id));
    Ok(())
}

fn cat(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let Some(name) = optional_argument(args)? else {
        reply.bulk_array(category_names(Categories::all()));
        return Ok(());
    };
    let unknown = || Error::quoting("ERR Unknown category '", &name[..name.len().min(128)], "'");
    let wanted = category(name).ok_or_else(unknown)?;
    let members = server.commands.all().iter().filter(|command| command.spec.categories.contains(wanted));
    reply.bulk_array(members.map(|command| command.spec.name).collect::<Vec<_>>());
    Ok(())
}

fn genpass(_: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let bits @ 1..=4096 = optional_argument(args)?.map_or(Ok(256), integer)? else {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up \
             to 4096",
        ));
    };
    let digits = std::iter::repeat_with(crate::server::random_id).flat_map(String::into_bytes);
    reply.bulk(digits.take((bits as usize).div_ceil(4)).collect::<Vec<u8>>());
    Ok(())
}

fn setuser(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    server.access.users.set(args[2], &args[3..]).map_err(refusal)?;
    server.close_disallowed_clients(id);
    reply.ok();
    Ok(())
}

fn deluser(server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    reply.integer(server.access.users.remove(&args[2..]).map_err(refusal)?);
    server.close_disallowed_clients(id);
    Ok(())
}

fn getuser(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let Some(user) = server.access.users.get(args[2]).map(|account| account.user()) else {
        reply.null();
        return Ok(());
    };
    let describe = |selector: &Selector, reply: &mut Reply| {
        reply.field("commands").bulk(selector.command_rules().join(&b' '));
        reply.field("keys").bulk(selector.key_rules().join(&b' '));
        reply.field("channels").bulk(selector.channel_rules().join(&b' '));
    };
    reply.map(6);
    reply.field("flags").set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulk_array(user.password_hashes());
    describe(user.root(), reply);
    reply.field("selectors").array(user.selectors().len());
    for selector in user.selectors() {
        reply.map(3);
        describe(selector, reply);
    }
    Ok(())
}

fn users(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.bulk_array(server.access.users.iter().map(|user| user.name().to_vec()));
    Ok(())
}

fn list(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.bulk_array(server.access.users.iter().map(|user| user.line()));
    Ok(())
}

fn dryrun(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let (name, request) = (args[2], &args[3..]);
    let account =
        server.access.users.get(name).ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let unknown = || Error::quoting("ERR Command '", request[0], "' not found");
    let spec = &server.commands.find(request).ok_or_else(unknown)?.spec;
    if !spec.accepts(request.len()) {
        return Err(Error::arity(spec.name));
    }
    match account.user().check(spec, request) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(denial.detailed(name, spec, request)),
    }
    Ok(())
}

fn log(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let count = match optional_argument(args)? {
        Some(word) if &*keyword(word) == b"RESET" => {
            server.access.log.clear();
            reply.ok();
            return Ok(());
        }
        count => count.map_or(Ok(10), integer)?.max(0) as usize,
    };
    let entries = server.access.log.entries().take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.map(10);
        reply.field("count").integer(entry.count);
        reply.field("reason").bulk(entry.refusal.reason);
        reply.field("context").bulk(entry.refusal.context.as_str());
        reply.field("object").bulk(&entry.refusal.object);
        reply.field("username").bulk(&entry.refusal.username);
        reply.field("age-seconds").double((server.clock.now_ms - entry.updated_ms) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client_info);
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created_ms);
        reply.field("timestamp-last-updated").integer(entry.updated_ms);
    }
    Ok(())
}

fn load(server: &mut Server, id: ClientId, _: Args, reply: &mut Reply) -> Result {
    server.access.load_file(&server.config).map_err(refusal)?;
    server.close_disallowed_clients(id);
    reply.ok();
    Ok(())
}

fn save(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    let path = super::acl_file(&server.config).map_err(refusal)?;
    pcache_config::replace_file(&path, &server.access.users.to_file())
        .map_err(|error| format!("ERR cannot save the users in {}: {error}", path.display()))?;
    reply.ok();
    Ok(())
}
