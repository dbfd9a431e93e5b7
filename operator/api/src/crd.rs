//! The CustomResourceDefinitions: the derived schemas, with what the derive cannot express.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON, JSONSchemaProps, ValidationRule,
};
use kube::CustomResourceExt;
use serde_json::json;

use crate::names::{MAX_NAME_LEN, NAME_PATTERN};
use crate::{CacheBackup, CacheRestore, PersistentCache};

/// Every definition of the pcache.dev group.
pub fn crds() -> Vec<CustomResourceDefinition> {
    let mut crds = vec![persistent_cache(), CacheBackup::crd(), CacheRestore::crd()];
    crds.iter_mut().for_each(|crd| tidy(schema(crd)));
    crds
}

fn persistent_cache() -> CustomResourceDefinition {
    let mut crd = PersistentCache::crd();
    let root = schema(&mut crd);
    root.x_kubernetes_validations = Some(vec![ValidationRule {
        rule: format!(
            "size(self.metadata.name) <= {MAX_NAME_LEN} && self.metadata.name.matches('{NAME_PATTERN}')"
        ),
        message: Some(format!(
            "the name also names Services and pods: use at most {MAX_NAME_LEN} lower-case letters, digits and \
             hyphens, starting with a letter"
        )),
        ..ValidationRule::default()
    }]);
    // A manifest may leave out the whole spec.
    root.required = None;
    let spec = root.properties.as_mut().and_then(|fields| fields.get_mut("spec"));
    spec.expect("a cache has a spec").default = Some(JSON(json!({})));
    crd
}

fn schema(crd: &mut CustomResourceDefinition) -> &mut JSONSchemaProps {
    let schema = crd.spec.versions[0].schema.as_mut().and_then(|schema| schema.open_api_v3_schema.as_mut());
    schema.expect("the derive makes a schema")
}

fn tidy(schema: &mut JSONSchemaProps) {
    // The API server then drops a null, so that `field:` with no value means the same as no field.
    schema.nullable = None;
    if let Some(values) = &mut schema.enum_ {
        values.retain(|value| !value.0.is_null());
    }
    if let Some(description) = &mut schema.description {
        // Doc comments are wrapped for the source; `kubectl explain` wraps them again.
        *description =
            description.split("\n\n").map(|text| text.replace('\n', " ")).collect::<Vec<_>>().join("\n\n");
    }
    if let Some(fields) = &mut schema.properties {
        fields.values_mut().for_each(tidy);
        // Each field states its own default, which the API server fills in. But it checks an object's default
        // against that object's rules before doing so.
        if let (Some(default), None) = (&mut schema.default, &schema.x_kubernetes_validations) {
            *default = JSON(json!({}));
        }
    }
}
