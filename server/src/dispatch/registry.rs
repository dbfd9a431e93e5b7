//! The whole command table: the data commands and the server's own, found by name.

use anyhow::Context;
use foldhash::HashMap;
use pcache_commands::table::{self, Begin, Find, Flags, Group, Spec};
use pcache_commands::{Args, Result, growth};
use pcache_config::Rename;
use pcache_protocol::Reply;

use crate::client::ClientId;
use crate::server::Server;

/// The handler of a command that needs more than the data. An error replaces whatever it wrote to the reply.
pub type Handler = fn(&mut Server, ClientId, Args, &mut Reply) -> Result;
pub type Row = table::Command<Handler>;

/// [`Group::command`] for the server's own commands.
pub fn row(group: Group, usage: &'static str, arity: i32, flags: Flags, handler: Handler) -> Row {
    group.command(usage, arity, flags, handler)
}

/// The row of a command for whoever runs the server: allowed in any state, but not from a script.
pub fn admin_row(usage: &'static str, arity: i32, handler: Handler) -> Row {
    row(Group::SERVER, usage, arity, Flags::ADMIN | Flags::NOSCRIPT | Flags::LOADING | Flags::STALE, handler)
}

#[derive(Clone, Copy)]
pub enum Run {
    Data(pcache_commands::Handler),
    Server(Handler),
    /// It means nothing without a subcommand.
    Subcommands,
}

pub struct Command {
    pub spec: Spec,
    pub run: Run,
    /// Its place in the table.
    pub number: usize,
    pub subcommands: Vec<usize>,
    /// Where its first key is, if that is always the same.
    pub first_key: Option<usize>,
    /// It runs at once inside MULTI.
    pub controls_transaction: bool,
    pub growth: Option<growth::Estimate>,
    /// Clients call it, or its parent, by another name.
    pub is_renamed: bool,
}

impl Command {
    /// `config` for `config|get`.
    pub fn top_name(&self) -> &'static str {
        top_name(&self.spec)
    }

    /// `get` for `config|get`.
    pub fn sub_name(&self) -> Option<&'static str> {
        self.spec.name.split_once('|').map(|(_, name)| name)
    }
}

fn top_name(spec: &Spec) -> &'static str {
    spec.name.split_once('|').map_or(spec.name, |(name, _)| name)
}

pub struct Registry {
    /// In order of name.
    commands: Vec<Command>,
    by_name: HashMap<Vec<u8>, usize>,
}

impl Registry {
    pub fn new(renames: &[Rename]) -> anyhow::Result<Self> {
        let data = pcache_commands::data_commands().into_iter().map(|row| row.map(Run::Data));
        let mut rows: Vec<_> =
            data.chain(crate::commands::all().into_iter().map(|row| row.map(Run::Server))).collect();
        add_parents_and_help(&mut rows);
        rows.sort_by_key(|row| (top_name(&row.spec), row.spec.name));
        let mut registry = Self { commands: Vec::new(), by_name: HashMap::default() };
        for table::Command { spec, handler } in rows {
            registry.add(spec, handler);
        }
        for Rename { from, to } in renames {
            let shown = String::from_utf8_lossy(from);
            let number = registry
                .by_name
                .remove(from)
                .with_context(|| format!("rename-command: there is no command {shown}"))?;
            for member in [vec![number], registry.commands[number].subcommands.clone()].concat() {
                registry.commands[member].is_renamed = true;
            }
            if !to.is_empty() && registry.by_name.insert(to.clone(), number).is_some() {
                anyhow::bail!("rename-command: the new name of {shown} is taken");
            }
        }
        Ok(registry)
    }

    fn add(&mut self, spec: Spec, run: Run) {
        let number = self.commands.len();
        match spec.name.split_once('|') {
            Some((parent, _)) => self.commands[self.by_name[parent.as_bytes()]].subcommands.push(number),
            None => {
                assert!(self.by_name.insert(spec.name.into(), number).is_none(), "{} has two rows", spec.name)
            }
        }
        let first_key = spec.key_specs.first().and_then(|keys| match (keys.begin, keys.find) {
            (Begin::Index(index), Find::Range { .. }) => Some(index),
            (Begin::Index(index), Find::Counted) => Some(index + 1),
            _ => None,
        });
        let controls_transaction =
            matches!(spec.name, "multi" | "exec" | "discard" | "watch" | "quit" | "reset");
        self.commands.push(Command {
            growth: growth::estimate_for(spec.name),
            spec,
            run,
            number,
            subcommands: Vec::new(),
            first_key,
            controls_transaction,
            is_renamed: false,
        });
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// Subcommands too, each after its parent.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    /// The commands that clients can call, without their subcommands.
    pub fn callable(&self) -> Vec<&Command> {
        let mut commands: Vec<_> = self.by_name.values().map(|&number| &self.commands[number]).collect();
        commands.sort_by_key(|command| command.number);
        commands
    }

    pub fn subcommands<'a>(&'a self, parent: &'a Command) -> impl ExactSizeIterator<Item = &'a Command> {
        parent.subcommands.iter().map(|&number| &self.commands[number])
    }

    /// The command or subcommand that a request names.
    #[inline]
    pub fn find(&self, args: &[&[u8]]) -> Option<&Command> {
        let name = *args.first()?;
        let mut lower = [0; 32];
        let number = match lower.get_mut(..name.len()) {
            Some(lower) => {
                lower.iter_mut().zip(name).for_each(|(to, from)| *to = from.to_ascii_lowercase());
                self.by_name.get(&*lower)
            }
            // `rename-command` is often given a long secret.
            None => self.by_name.get(&name.to_ascii_lowercase()),
        };
        self.descend(&self.commands[*number?], args)
    }

    /// The same without `rename-command`, for the AOF, which always has the true names.
    pub fn find_by_true_name(&self, args: &[&[u8]]) -> Option<&Command> {
        self.find(args).filter(|command| !command.is_renamed).or_else(|| {
            let name = args.first()?;
            self.descend(
                self.commands
                    .iter()
                    .find(|command| command.spec.name.as_bytes().eq_ignore_ascii_case(name))?,
                args,
            )
        })
    }

    #[inline]
    fn descend<'a>(&'a self, command: &'a Command, args: &[&[u8]]) -> Option<&'a Command> {
        match args.get(1) {
            Some(word) if !command.subcommands.is_empty() => self.subcommands(command).find(|child| {
                child.sub_name().is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(word))
            }),
            _ => Some(command),
        }
    }
}

/// Gives each family of subcommands a row for its parent, unless it has one, and a HELP.
fn add_parents_and_help(rows: &mut Vec<table::Command<Run>>) {
    let mut parents = std::collections::BTreeMap::new();
    for row in rows.iter().filter(|row| row.spec.name.contains('|')) {
        parents.entry(top_name(&row.spec)).or_insert(row.spec.group);
    }
    for (parent, group) in parents {
        if rows.iter().all(|row| row.spec.name != parent) {
            let row = group
                .command(parent, -2, Flags::empty(), Run::Subcommands)
                .categories(table::Categories::empty());
            rows.push(row.summary("Has only subcommands"));
        }
        let flags = Flags::LOADING | Flags::STALE;
        rows.push(
            group
                .command(format!("{parent}|help").leak(), 2, flags, Run::Server(help))
                .summary("Lists the subcommands"),
        );
    }
}

fn help(server: &mut Server, _: ClientId, args: Args, reply: &mut Reply) -> Result {
    let commands = server.commands;
    let parent = commands.find_by_true_name(&args[..1]).expect("HELP was found under its parent");
    reply.array(1 + 2 * parent.subcommands.len());
    reply.status(format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        parent.spec.name.to_uppercase()
    ));
    for child in commands.subcommands(parent) {
        reply.status(
            format!("{} {}", child.sub_name().unwrap_or_default().to_uppercase(), child.spec.syntax)
                .trim_end(),
        );
        reply.status(format!("    {}.", child.spec.summary));
    }
    Ok(())
}
