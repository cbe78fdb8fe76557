//! The pod settings that pools, routers and invalidators share.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, ResourceRequirements, Toleration, TopologySpreadConstraint,
};
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodOptions {
    /// The container's requests and limits. Memory that is left out is worked out by the operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = opaque)]
    pub resources: Option<ResourceRequirements>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a Pod. The operator's own preferences are added to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = opaque)]
    pub affinity: Option<Affinity>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = opaque)]
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = opaque)]
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// As in a Pod. The default is the chart's `imagePullSecrets`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = opaque)]
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
    /// More labels for the pods. The operator's own take precedence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub labels: Option<BTreeMap<String, String>>,
    /// Annotations for the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub annotations: Option<BTreeMap<String, String>>,
}

/// Keeps the shape of a Kubernetes type and drops its documentation, which would make the CRD ten times the size.
pub(crate) fn opaque(schema: &mut Schema) {
    fn strip(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|name, value| !(name == "description" && value.is_string()));
                fields.values_mut().for_each(strip);
            }
            Value::Array(items) => items.iter_mut().for_each(strip),
            _ => {}
        }
    }
    schema.ensure_object().values_mut().for_each(strip);
}
