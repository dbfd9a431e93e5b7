//! Publish and subscribe, by channel, by pattern and by shard channel.

use std::collections::{BTreeMap, BTreeSet};

use pcache_commands::table::{Flags, Group, KeyFlags, KeySpec};
use pcache_commands::{Args, Error, Result};
use pcache_protocol::{Reply, glob};

use crate::client::ClientId;
use crate::dispatch::{Handler, Row, row};
use crate::server::Server;

pub fn commands() -> Vec<Row> {
    use Kind::*;
    let anytime = Flags::PUBSUB | Flags::LOADING | Flags::STALE;
    let listen =
        |usage, arity, handler: Handler| row(Group::PUBSUB, usage, arity, anytime | Flags::NOSCRIPT, handler);
    let send = |usage, handler: Handler| {
        row(Group::PUBSUB, usage, 3, anytime | Flags::FAST | Flags::MAY_REPLICATE, handler)
    };
    let ask = |usage, arity, handler: Handler| row(Group::PUBSUB, usage, arity, anytime, handler);
    let shards = KeySpec::rest(1, KeyFlags::NOT_KEY);
    vec![
        listen("subscribe channel ...", -2, |server, id, args, reply| {
            subscribe(Channel, server, id, args, reply)
        })
        .summary("Listens to channels"),
        listen("psubscribe pattern ...", -2, |server, id, args, reply| {
            subscribe(Pattern, server, id, args, reply)
        })
        .summary("Listens to the channels that match"),
        listen("ssubscribe channel ...", -2, |server, id, args, reply| {
            subscribe(Shard, server, id, args, reply)
        })
        .keys(shards)
        .summary("Listens to shard channels"),
        listen("unsubscribe [channel ...]", -1, |server, id, args, reply| {
            unsubscribe(Channel, server, id, args, reply)
        })
        .summary("Stops listening to some or all channels"),
        listen("punsubscribe [pattern ...]", -1, |server, id, args, reply| {
            unsubscribe(Pattern, server, id, args, reply)
        })
        .summary("Stops listening to some or all patterns"),
        listen("sunsubscribe [channel ...]", -1, |server, id, args, reply| {
            unsubscribe(Shard, server, id, args, reply)
        })
        .keys(shards)
        .summary("Stops listening to some or all shard channels"),
        send("publish channel message", |server, _, args, reply| publish(Channel, server, args, reply))
            .summary("Sends a message to a channel"),
        send("spublish channel message", |server, _, args, reply| publish(Shard, server, args, reply))
            .key(KeyFlags::NOT_KEY)
            .summary("Sends a message to a shard channel"),
        ask("pubsub|channels [pattern]", -2, |server, _, args, reply| list(Channel, server, args, reply))
            .summary("Lists the channels with listeners"),
        ask("pubsub|shardchannels [pattern]", -2, |server, _, args, reply| list(Shard, server, args, reply))
            .summary("Lists the shard channels with listeners"),
        ask("pubsub|numsub [channel ...]", -2, |server, _, args, reply| count(Channel, server, args, reply))
            .summary("Counts each channel's listeners"),
        ask("pubsub|shardnumsub [channel ...]", -2, |server, _, args, reply| {
            count(Shard, server, args, reply)
        })
        .summary("Counts each shard channel's listeners"),
        ask("pubsub|numpat", 2, numpat).summary("Counts the patterns with listeners"),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// `message` becomes `pmessage`, and so on.
    fn word(self, plain: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + plain
    }
}

/// What one client listens to.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Vec<u8>>; 3]);

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    pub fn of(&self, kind: Kind) -> &BTreeSet<Vec<u8>> {
        &self.0[kind as usize]
    }

    /// The number in a confirmation. Shard channels are counted apart.
    fn count(&self, kind: Kind) -> usize {
        if kind == Kind::Shard {
            self.of(kind).len()
        } else {
            self.of(Kind::Channel).len() + self.of(Kind::Pattern).len()
        }
    }
}

#[derive(Default)]
pub struct PubSub([BTreeMap<Vec<u8>, BTreeSet<ClientId>>; 3]);

impl PubSub {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    pub fn of(&self, kind: Kind) -> &BTreeMap<Vec<u8>, BTreeSet<ClientId>> {
        &self.0[kind as usize]
    }
}

impl Server {
    /// Returns how many clients were sent the message.
    pub fn publish(&mut self, kind: Kind, channel: &[u8], message: &[u8]) -> usize {
        let direct = self.pubsub.of(kind).get(channel).map(|listeners| (kind, None, listeners));
        let patterns = self
            .pubsub
            .of(Kind::Pattern)
            .iter()
            .filter(|(pattern, _)| kind == Kind::Channel && glob::matches(pattern, channel));
        let matched = direct
            .into_iter()
            .chain(patterns.map(|(pattern, listeners)| (Kind::Pattern, Some(pattern.clone()), listeners)));
        let deliveries: Vec<_> = matched
            .map(|(kind, pattern, listeners)| {
                (kind.word("message"), pattern, Vec::from_iter(listeners.iter().copied()))
            })
            .collect();
        for (word, pattern, listeners) in &deliveries {
            for &id in listeners {
                self.push_to(id, |reply| {
                    reply.push(3 + usize::from(pattern.is_some()));
                    [word.as_bytes()]
                        .into_iter()
                        .chain(pattern.as_deref())
                        .chain([channel, message])
                        .for_each(|part| reply.bulk(part));
                });
            }
        }
        deliveries.iter().map(|(_, _, listeners)| listeners.len()).sum()
    }

    fn remove_subscription(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        let table = &mut self.pubsub.0[kind as usize];
        if self.clients[id].subscriptions.0[kind as usize].remove(name)
            && table.get_mut(name).is_some_and(|listeners| listeners.remove(&id) && listeners.is_empty())
        {
            table.remove(name);
            self.update_observed();
        }
    }

    pub fn unsubscribe_all(&mut self, id: ClientId) {
        for kind in Kind::ALL {
            for name in self.clients[id].subscriptions.of(kind).clone() {
                self.remove_subscription(id, kind, &name);
            }
        }
    }
}

fn confirm(reply: &mut Reply, word: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(word);
    reply.bulk_or_null(name);
    reply.integer(count);
}

fn subscribe(kind: Kind, server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let subscriptions = &mut server.clients[id].subscriptions;
    for &name in &args[1..] {
        subscriptions.0[kind as usize].insert(name.to_vec());
        server.pubsub.0[kind as usize].entry(name.to_vec()).or_default().insert(id);
        confirm(reply, &kind.word("subscribe"), Some(name), subscriptions.count(kind));
    }
    server.update_observed();
    Ok(())
}

fn unsubscribe(kind: Kind, server: &mut Server, id: ClientId, args: Args, reply: &mut Reply) -> Result {
    let names: Vec<Vec<u8>> = match &args[1..] {
        [] => server.clients[id].subscriptions.of(kind).iter().cloned().collect(),
        named => named.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        server.remove_subscription(id, kind, name);
        confirm(reply, &kind.word("unsubscribe"), Some(name), server.clients[id].subscriptions.count(kind));
    }
    if names.is_empty() {
        confirm(reply, &kind.word("unsubscribe"), None, server.clients[id].subscriptions.count(kind));
    }
    Ok(())
}

fn publish(kind: Kind, server: &mut Server, args: Args, reply: &mut Reply) -> Result {
    reply.integer(server.publish(kind, args[1], args[2]));
    server.replication.pass_on(if kind == Kind::Shard { b"SPUBLISH" } else { b"PUBLISH" }, &args[1..]);
    Ok(())
}

fn list(kind: Kind, server: &mut Server, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let names = server
        .pubsub
        .of(kind)
        .keys()
        .filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)));
    reply.bulk_array(names.collect::<Vec<_>>());
    Ok(())
}

fn count(kind: Kind, server: &mut Server, args: Args, reply: &mut Reply) -> Result {
    reply.array(2 * (args.len() - 2));
    for &name in &args[2..] {
        reply.field(name).integer(server.pubsub.of(kind).get(name).map_or(0, BTreeSet::len));
    }
    Ok(())
}

fn numpat(server: &mut Server, _: ClientId, _: Args, reply: &mut Reply) -> Result {
    reply.integer(server.pubsub.of(Kind::Pattern).len());
    Ok(())
}
