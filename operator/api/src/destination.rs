//! Where backups are stored, and how Jobs get in.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const OBJECT_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
const BUCKET_NAME: &str = r"^[-._a-zA-Z0-9]+$";
const ENDPOINT: &str = r"^https?://[^\s/]+(/\S*)?$";
/// Parts joined by `/`, none of them empty, `.` or `..`.
pub(crate) const RELATIVE_PATH: &str = r"^\.?[^./][^/]*(/\.?[^./][^/]*)*/?$";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.volume), has(self.s3), has(self.gcs), has(self.azure)].exists_one(given, given)",
    "message": "give exactly one of volume, s3, gcs and azure",
}]))]
pub struct Destination {
    /// A volume in the cache's namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<VolumeDestination>,
    /// Amazon S3, or a compatible service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Destination>,
    /// Google Cloud Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gcs: Option<GcsDestination>,
    /// Azure Blob Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azure: Option<AzureDestination>,
    /// A folder in the volume or bucket. A cache's files are in `PREFIX/NAMESPACE/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(RELATIVE_PATH))]
    pub prefix: Option<String>,
    /// Encrypts everything before it leaves the Job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
    /// A Secret with more CA certificates to trust, under the key `ca.crt`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub ca_secret_name: Option<String>,
    /// The ServiceAccount of the pods that use the store, for workload identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub service_account_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumeDestination {
    /// The name of the PersistentVolumeClaim. A restore mounts it together with the cache's own volume.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct S3Destination {
    /// The bucket, which must exist.
    #[schemars(length(max = 255), pattern(BUCKET_NAME))]
    pub bucket: String,
    /// The bucket's region; `us-east-1` if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(BUCKET_NAME))]
    pub region: Option<String>,
    /// The address of a compatible service, such as `https://s3.example.com`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(ENDPOINT))]
    pub endpoint: Option<String>,
    /// Whether the bucket is named in the path of a request, and not in its host.
    #[serde(default = "yes")]
    pub path_style: bool,
    /// A Secret with the keys `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY` and optionally `AWS_SESSION_TOKEN`.
    /// If unset, the pod's workload identity is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GcsDestination {
    /// The bucket, which must exist.
    #[schemars(length(max = 255), pattern(BUCKET_NAME))]
    pub bucket: String,
    /// A Secret with a service account's key under `credentials.json`. If unset, the pod's workload identity is
    /// used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AzureDestination {
    /// The storage account.
    #[schemars(length(max = 64), pattern(BUCKET_NAME))]
    pub account: String,
    /// The container, which must exist.
    #[schemars(length(max = 63), pattern(BUCKET_NAME))]
    pub container: String,
    /// The account's address, where it is not `https://ACCOUNT.blob.core.windows.net`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(ENDPOINT))]
    pub endpoint: Option<String>,
    /// A Secret with the key `AZURE_STORAGE_ACCOUNT_KEY`. If unset, the pod's workload identity is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Encryption {
    /// A Secret with the output of `age-keygen` under the key `identity`. Keep a copy outside the cluster:
    /// nothing can be restored without it.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: String,
}
