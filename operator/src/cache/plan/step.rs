//! What a plan can ask for.

use std::collections::BTreeMap;

use kube::api::Preconditions;
use pcache_api::Quantity;
use pcache_api::names::Role;

use crate::cache::accounts::Account;
use crate::cache::children::Change;
use crate::context::Note;
use crate::server::Password;

#[derive(Debug)]
pub enum Step {
    Apply(Change),
    /// A command for the server in the named pod.
    Server(String, Command),
    MarkPod {
        pod: String,
        role: Option<Role>,
        files: String,
    },
    /// Deletes the pod instead where it cannot be resized, if it `may_stop`.
    ResizePod {
        pod: String,
        version: Preconditions,
        limit: Quantity,
        may_stop: bool,
    },
    DeletePod {
        pod: String,
        version: Preconditions,
    },
    /// Asks the coordinator for a switchover.
    RequestPromotion {
        pod: String,
    },
    DeleteVolume {
        claim: String,
        version: Preconditions,
    },
    DeleteNetworkPolicy {
        name: String,
        version: Preconditions,
    },
    GrowVolume {
        claim: String,
        size: Quantity,
    },
    /// An Event about the steps before it, so it is only published once they have succeeded.
    Announce(Note),
}

#[derive(Debug, PartialEq)]
pub enum Command {
    Configure(BTreeMap<String, String>),
    /// Refused until the certificate's files have reached the pod, which holds up no other step.
    ConfigureTransport(BTreeMap<String, String>),
    /// Makes these the passwords of the operator's own users.
    AcceptOnly(Vec<Password>),
    DefineUser(Account),
    RemoveUser(String),
    SetAppendOnly(bool),
    RewriteAof,
    Snapshot,
    /// How the server signs in to the one it follows.
    SignInAs {
        username: String,
        password: Option<Password>,
    },
    Import {
        run_id: String,
        epoch: i64,
        host: String,
        port: i32,
    },
    LeadAlone {
        run_id: String,
        epoch: i64,
    },
}
