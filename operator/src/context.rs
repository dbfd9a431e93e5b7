//! What all controllers share.

use std::sync::Arc;

use k8s_openapi::NamespaceResourceScope;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, Client, Resource};
use pcache_api::names;

use crate::error::timely;
use crate::leader::Leadership;
use crate::metrics::Metrics;

/// The API server refuses an Event with a longer note.
const MAX_NOTE_BYTES: usize = 1024;

pub struct Context {
    pub client: Client,
    /// The image that holds this release's programs.
    pub image: String,
    pub metrics: Arc<Metrics>,
    pub leadership: Leadership,
    reporter: Reporter,
}

impl Context {
    pub fn new(
        client: Client,
        image: String,
        identity: String,
        metrics: Arc<Metrics>,
        leadership: Leadership,
    ) -> Self {
        let reporter = Reporter { controller: names::OPERATOR.to_owned(), instance: Some(identity) };
        Self { client, image, metrics, leadership, reporter }
    }

    pub fn api<K>(&self, namespace: &str) -> Api<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// Logs a decision and publishes it as an Event. Losing the Event is no reason to stop working.
    pub async fn event(&self, object: &impl Resource<DynamicType = ()>, note: Note) {
        let Note { type_, reason, mut message } = note;
        tracing::info!(reason, "{message}");
        message.truncate(message.floor_char_boundary(MAX_NOTE_BYTES));
        let event = Event {
            type_,
            reason: reason.into(),
            note: Some(message),
            action: reason.into(),
            secondary: None,
        };
        // One that was kept would count this as a repeat of the last Event with its reason, whatever the message.
        let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
        if let Err(error) = timely(recorder.publish(&event, &object.object_ref(&()))).await {
            tracing::warn!(%error, "cannot publish an Event");
        }
    }
}

/// The content of an Event.
#[derive(Clone, Debug, PartialEq)]
pub struct Note {
    type_: EventType,
    pub reason: &'static str,
    pub message: String,
}

impl Note {
    pub fn normal(reason: &'static str, message: impl Into<String>) -> Self {
        Self { type_: EventType::Normal, reason, message: message.into() }
    }

    pub fn warning(reason: &'static str, message: impl Into<String>) -> Self {
        Self { type_: EventType::Warning, reason, message: message.into() }
    }
}

/// What one set of controllers watches: a namespace, or the whole cluster.
#[derive(Clone)]
pub struct Scope(Option<String>);

impl Scope {
    /// One scope for each namespace, or the whole cluster if there are none.
    pub fn list(mut namespaces: Vec<String>) -> Vec<Self> {
        namespaces.sort();
        namespaces.dedup();
        if namespaces.is_empty() {
            vec![Self(None)]
        } else {
            namespaces.into_iter().map(Some).map(Self).collect()
        }
    }

    pub fn api<K>(&self, client: &Client) -> Api<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    {
        match &self.0 {
            Some(namespace) => Api::namespaced(client.clone(), namespace),
            None => Api::all(client.clone()),
        }
    }
}
