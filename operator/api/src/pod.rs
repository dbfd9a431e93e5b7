//! The parts of the spec that pass through to pods and Services.
//!
//! Unset fields are not serialized. The operator hashes these types to decide whether a pod is out of date, so a
//! field added later must not appear until someone sets it.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, LocalObjectReference, Toleration, TopologySpreadConstraint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Quantity;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "isQuantity(string(self.request)) && quantity(string(self.request)).isGreaterThan(quantity('0'))",
    "message": "give an amount of CPU, such as 500m or 2",
    "fieldPath": ".request",
}, {
    "rule": "!has(self.limit) || isQuantity(string(self.limit)) && quantity(string(self.limit)).compareTo(quantity(string(self.request))) >= 0",
    "message": "give an amount of CPU no smaller than cpu.request, or leave the limit out",
    "fieldPath": ".limit",
}]))]
pub struct Cpu {
    /// The container's CPU request, such as 500m or 2.
    pub request: Quantity,
    /// The container's CPU limit; none if unset. Below 2, a snapshot takes time away from clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<Quantity>,
}

impl Default for Cpu {
    fn default() -> Self {
        Self { request: "100m".into(), limit: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PodOptions {
    /// More labels for the pods. The operator's own labels win.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// More annotations for the pods. The operator's own annotations win.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Labels that a pod's node must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The pods' affinity, as in a Pod. Without a podAntiAffinity, they prefer different nodes and zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// The pods' tolerations, as in a Pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// How the pods are spread over zones or nodes, as in a Pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub topology_spread_constraints: Vec<TopologySpreadConstraint>,
    /// The pods' PriorityClass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Secrets for pulling the image, as in a Pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ServiceOptions {
    /// The type of the primary's Service, `NAME`.
    #[serde(rename = "type")]
    pub type_: ServiceType,
    /// More labels for the primary's Service. The operator's own labels win.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Annotations for the primary's Service, such as a load balancer's.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}
