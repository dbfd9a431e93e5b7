//! How a command is described. Dispatch, ACL, COMMAND and docs/commands.md all read these rows, each of which
//! stands beside its handler.

mod key_spec;

pub use key_spec::{Begin, Find, KeyFlags, KeySpec};

use crate::Args;

bitflags::bitflags! {
    /// In lower case, the names are those of COMMAND INFO.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// May use more memory, so it is refused at `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while the data loads.
        const LOADING = 1 << 7;
        /// Allowed on a replica that has lost its primary.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        /// Allowed before AUTH.
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_ASYNC_LOADING = 1 << 14;
        const NO_MULTI = 1 << 15;
        /// Allowed while a script is busy.
        const ALLOW_BUSY = 1 << 16;
        /// Not a write, but may log one. COMMAND INFO does not show it.
        const MAY_REPLICATE = 1 << 17;
    }
}

bitflags::bitflags! {
    /// In lower case, the names are those of ACL CAT.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

/// A chapter of the command reference, and the ACL category that its commands share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: &'static str,
    category: Categories,
}

impl Group {
    pub const BITMAP: Self = Self { name: "bitmap", category: Categories::BITMAP };
    pub const CLUSTER: Self = Self { name: "cluster", category: Categories::empty() };
    pub const CONNECTION: Self = Self { name: "connection", category: Categories::CONNECTION };
    pub const GENERIC: Self = Self { name: "generic", category: Categories::KEYSPACE };
    pub const GEO: Self = Self { name: "geo", category: Categories::GEO };
    pub const HASH: Self = Self { name: "hash", category: Categories::HASH };
    pub const HYPERLOGLOG: Self = Self { name: "hyperloglog", category: Categories::HYPERLOGLOG };
    pub const LIST: Self = Self { name: "list", category: Categories::LIST };
    pub const PUBSUB: Self = Self { name: "pubsub", category: Categories::empty() };
    pub const SCRIPTING: Self = Self { name: "scripting", category: Categories::SCRIPTING };
    pub const SERVER: Self = Self { name: "server", category: Categories::empty() };
    pub const SET: Self = Self { name: "set", category: Categories::SET };
    pub const SORTED_SET: Self = Self { name: "sorted-set", category: Categories::SORTEDSET };
    pub const STREAM: Self = Self { name: "stream", category: Categories::STREAM };
    pub const STRING: Self = Self { name: "string", category: Categories::STRING };
    pub const TRANSACTIONS: Self = Self { name: "transactions", category: Categories::TRANSACTION };

    /// Starts a row. `usage` is the name in lower case, then the arguments: `"get key"`, `"config|get name ..."`.
    /// `arity` counts the name; a negative one is a minimum.
    pub fn command<H>(self, usage: &'static str, arity: i32, flags: Flags, handler: H) -> Command<H> {
        let (name, syntax) = usage.split_once(' ').unwrap_or((usage, ""));
        let mut spec = Spec {
            name,
            syntax,
            summary: "",
            group: self,
            arity,
            flags,
            categories: Categories::empty(),
            key_specs: Vec::new(),
            find_keys: None,
        };
        spec.set_categories(self.category);
        Command { spec, handler }
    }
}

/// Finds the keys of a command that key specs cannot describe: their positions, and what is done to each.
pub type FindKeys = fn(Args) -> Vec<(usize, KeyFlags)>;

#[derive(Clone, Debug)]
pub struct Spec {
    /// In lower case. A subcommand is `parent|child`; its parent needs no row unless it also runs alone.
    pub name: &'static str,
    pub syntax: &'static str,
    pub summary: &'static str,
    pub group: Group,
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub key_specs: Vec<KeySpec>,
    find_keys: Option<FindKeys>,
}

impl Spec {
    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        let stated = self.arity.unsigned_abs() as usize;
        arg_count == stated || (self.arity < 0 && arg_count > stated)
    }

    /// The position of each key in a request, and what is done to it. Shard channels are not keys.
    pub fn keys(&self, args: Args) -> Vec<(usize, KeyFlags)> {
        if let Some(find_keys) = self.find_keys {
            return find_keys(args);
        }
        let specs = self.key_specs.iter().filter(|spec| !spec.flags.contains(KeyFlags::NOT_KEY));
        specs.flat_map(|spec| spec.positions(args).map(|position| (position, spec.flags))).collect()
    }

    fn set_categories(&mut self, own: Categories) {
        self.categories = own;
        for (flag, implied) in [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ] {
            if self.flags.contains(flag) {
                self.categories |= implied;
            }
        }
        // A read-only script can do whatever its commands are allowed, so it is no read of its own.
        if self.flags.contains(Flags::READONLY) && !own.contains(Categories::SCRIPTING) {
            self.categories |= Categories::READ;
        }
        self.categories |= if self.flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
    }
}

/// A row of the table.
#[derive(Clone, Debug)]
pub struct Command<H> {
    pub spec: Spec,
    pub handler: H,
}

impl<H> Command<H> {
    /// One sentence, without its full stop.
    pub fn summary(mut self, summary: &'static str) -> Self {
        self.spec.summary = summary;
        self
    }

    /// The first argument is a key.
    pub fn key(self, flags: KeyFlags) -> Self {
        self.keys(KeySpec::at(1, flags))
    }

    pub fn keys(mut self, keys: KeySpec) -> Self {
        self.spec.key_specs.push(keys);
        self
    }

    /// Overrides the key specs, which then only serve COMMAND INFO.
    pub fn find_keys(mut self, find_keys: FindKeys) -> Self {
        self.spec.find_keys = Some(find_keys);
        self
    }

    /// Replaces the group's category. Those that the flags imply stay.
    pub fn categories(mut self, categories: Categories) -> Self {
        self.spec.set_categories(categories);
        self
    }

    pub fn map<T>(self, wrap: impl FnOnce(H) -> T) -> Command<T> {
        Command { spec: self.spec, handler: wrap(self.handler) }
    }
}
