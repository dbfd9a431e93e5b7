//! Who a client is and what it may do. The rules are in `pcache_acl`; this applies them to connections.

mod commands;

use anyhow::{Context as _, bail};
use pcache_acl::{Context, DEFAULT_USER, Denial, Log, Refusal, Users};
use pcache_commands::{Args, Error, Result};
use pcache_config::{Config, PubsubDefault, UserLine};

use crate::client::ClientId;
use crate::dispatch::{Command, Registry};
use crate::pubsub::Kind;
use crate::server::Server;

pub use commands::commands;

pub struct Access {
    pub users: Users,
    log: Log,
}

impl Access {
    pub fn new(config: &Config, commands: &Registry) -> anyhow::Result<Self> {
        let users = Users::new(commands.all().iter().map(|command| command.spec.name).collect());
        let mut access = Self { users, log: Log::default() };
        access.follow(config, &["requirepass"]);
        for UserLine { name, rules } in &config.user {
            access.users.define(name, rules).with_context(|| format!("user {}", name.escape_ascii()))?;
        }
        if config.aclfile.is_some() {
            if !config.user.is_empty() {
                bail!("users are defined both by aclfile and by user lines: keep one of the two");
            }
            access.load_file(config)?;
        }
        Ok(access)
    }

    /// Takes on the settings that concern users. Naming `requirepass` resets the default user's passwords.
    pub fn follow(&mut self, config: &Config, named: &[&str]) {
        self.users.set_pubsub_default(config.acl_pubsub_default == PubsubDefault::Allchannels);
        if named.contains(&"requirepass") {
            self.users.set_default_password(&config.requirepass);
        }
    }

    fn load_file(&mut self, config: &Config) -> anyhow::Result<()> {
        let path = acl_file(config)?;
        let mut load = || {
            let text = pcache_config::decode(&std::fs::read(&path)?).map_err(anyhow::Error::msg)?;
            self.users.load(&text)?;
            let is_rule = |line: &[u8]| !line.trim_ascii_start().starts_with(b"#");
            if let Some(index) =
                pcache_protocol::lines(&text).position(|line| is_rule(line) && str::from_utf8(line).is_err())
            {
                warning!("{}, line {}: {}", path.display(), index + 1, pcache_config::NOT_UTF8);
            }
            anyhow::Ok(())
        };
        load().with_context(|| format!("cannot load the users in {}", path.display()))
    }

    /// The `user` lines for CONFIG REWRITE.
    pub fn config_lines(&self, config: &Config) -> Vec<UserLine> {
        // A line for the default user would override `requirepass`, so it is written only if it says more.
        let mut implied = Users::new(Vec::new());
        implied.set_default_password(&config.requirepass);
        let implied = implied.default_account().user().line();
        let users = self.users.iter().filter(|user| config.aclfile.is_none() && user.line() != implied);
        users.map(|user| UserLine { name: user.name().to_vec(), rules: user.rules() }).collect()
    }

    /// Whether a new connection is logged in as the default user without being asked.
    #[inline]
    pub fn is_open(&self) -> bool {
        let default = self.users.default_account().user();
        default.is_enabled() && !default.needs_password()
    }

    pub fn default_needs_password(&self) -> bool {
        self.users.default_account().user().needs_password()
    }
}

fn acl_file(config: &Config) -> anyhow::Result<std::path::PathBuf> {
    Ok(config.dir.join(config.aclfile.as_ref().context(
        "This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL \
         SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in \
         order to store users in the Redis configuration.",
    )?))
}

impl Server {
    pub fn user_name(&self, id: ClientId) -> Vec<u8> {
        let account = self.clients[id].session.account.as_ref();
        account.map_or(DEFAULT_USER.to_vec(), |account| account.user().name().to_vec())
    }

    /// `command` is the name of the one that asks, for ACL LOG.
    pub fn log_in(&mut self, id: ClientId, command: &[u8], name: &[u8], password: &[u8]) -> Result {
        let Some(account) = self.access.users.authenticate(name, password) else {
            self.record_refusal(id, Refusal::new("auth", self.acl_context(id), command, name));
            return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
        };
        let session = &mut self.clients[id].session;
        (session.account, session.is_authenticated) = (Some(account), true);
        Ok(())
    }

    /// Asks the client's user, and leaves no trace.
    #[inline]
    pub fn acl_verdict(
        &self,
        id: ClientId,
        command: &Command,
        args: Args,
    ) -> std::result::Result<(), Denial> {
        let account = self.clients[id].session.account.as_ref();
        account.map_or(Ok(()), |account| account.user().check(&command.spec, args))
    }

    /// Fails with the client's error, and records why, unless its user may make this request.
    #[inline]
    pub fn check_acl(&mut self, id: ClientId, command: &Command, args: Args) -> Result {
        self.acl_verdict(id, command, args).map_err(|denial| {
            format!("{} {}", denial.code(), self.record_denial(id, denial, command, args)).into()
        })
    }

    /// Returns the reason as an error reply gives it, without a code.
    #[cold]
    pub fn record_denial(&mut self, id: ClientId, denial: Denial, command: &Command, args: Args) -> String {
        let (name, object) = (self.user_name(id), denial.object(&command.spec, args));
        self.record_refusal(id, Refusal::new(denial.reason(), self.acl_context(id), object, &name));
        denial.brief(&name, &command.spec, args)
    }

    /// EXEC asks again for each command. False, with the error written, if the user has since lost the right.
    pub fn is_still_allowed(
        &mut self,
        id: ClientId,
        command: &Command,
        args: Args,
        reply: &mut pcache_protocol::Reply,
    ) -> bool {
        let Err(denial) = self.acl_verdict(id, command, args) else { return true };
        self.record_denial(id, denial, command, args);
        let reason = match denial {
            Denial::Command => "no permission to execute the command or subcommand",
            Denial::Key(_) | Denial::SortOption(_) => "no permission to touch the specified keys",
            Denial::Channel(_) => "no permission to access one of the channels used as arguments",
        };
        let error = format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
             This command is no longer allowed for the following reason: {reason}"
        );
        self.reply_error(reply, &error.into());
        false
    }

    fn acl_context(&self, id: ClientId) -> Context {
        match self.clients[id].session.transaction {
            _ if self.scripting.is_running_for(id) => Context::Lua,
            Some(_) => Context::Multi,
            None => Context::TopLevel,
        }
    }

    fn record_refusal(&mut self, id: ClientId, refusal: Refusal) {
        *self.stats.acl_refusals.entry(refusal.reason).or_default() += 1;
        let client = self.describe_client(id);
        self.access.log.record(refusal, client, self.clock.now_ms, self.config.acllog_max_len);
    }

    /// After users have changed, closes the clients whose user is gone, or may no longer do what they are in
    /// the middle of. `cause` still gets its reply.
    fn close_disallowed_clients(&mut self, cause: ClientId) {
        let is_allowed = |id: ClientId| {
            let client = &self.clients[id];
            let Some(account) = &client.session.account else { return true };
            let may_listen = |kind: Kind| {
                let names = client.subscriptions.of(kind);
                names.iter().all(|name| account.user().allows_channel(name, kind == Kind::Pattern))
            };
            self.access.users.contains(account)
                && Kind::ALL.into_iter().all(may_listen)
                && self
                    .blocked_request(id)
                    .is_none_or(|(command, args)| self.acl_verdict(id, command, &args).is_ok())
        };
        let disallowed: Vec<_> =
            self.clients.iter().map(|(id, _)| id).filter(|&id| !is_allowed(id)).collect();
        for id in disallowed {
            self.close_because_of(id, cause);
        }
    }
}
