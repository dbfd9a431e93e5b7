//! The checks that CEL cannot make. If one fails, nothing at all is changed, and the cache runs on as it was.

use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{Resource, ResourceExt};
use pcache_api::conditions::reason;
use pcache_api::{PersistentCache, Quantity, User, names};

use super::Cause;
use super::accounts::Permissions;
use super::children::{self, secret_text};
use super::observed::{Instance, Observed};
use super::settings::{CERTIFICATE_KEY, PRIVATE_KEY, Settings};
use crate::server::Password;
use crate::tls::Certificate;

const MAX_PASSWORD_BYTES: usize = 512;

/// A cache whose spec can be carried out, and whose children's names are free or its own.
pub struct Valid<'a> {
    pub cache: &'a PersistentCache,
    pub name: String,
    pub settings: Settings,
    pub limit_bytes: u64,
    pub storage_bytes: u64,
    /// The password in the Secret that people write to, if that exists.
    pub password: Option<Password>,
    /// False if `NAME-auth` is the user's own Secret.
    pub writes_auth_secret: bool,
    /// Whether the pod is the primary without being told. It stays so until the coordinator has taken over.
    pub is_alone: bool,
    /// Whether the first volume is being filled from a server outside the cache.
    pub is_importing: bool,
    pub import_password: Option<Password>,
    pub users: Vec<ValidUser<'a>>,
    /// What the Secret of `spec.tls` holds.
    pub certificate: Option<Certificate>,
}

pub struct ValidUser<'a> {
    pub name: &'a str,
    pub permissions: Permissions,
    pub password: Password,
}

impl Valid<'_> {
    pub fn host(&self) -> String {
        names::host(&self.name, &self.cache.namespace().unwrap_or_default())
    }

    /// Whether clients have had their time to follow a change made at this second.
    pub fn is_overlap_over(&self, since: i64, observed: &Observed) -> bool {
        observed.now.as_second() - since >= self.cache.spec.auth.rotation_overlap_seconds.into()
    }

    /// The ordinal of the primary, or of the last one.
    pub fn primary(&self) -> i32 {
        self.cache.replication().map_or(0, |record| record.primary)
    }
}

pub enum Obstacle {
    /// It takes a person to remove it.
    Lasting(Cause),
    Passing(Cause),
}

pub fn validate<'a>(cache: &'a PersistentCache, observed: &Observed) -> Result<Valid<'a>, Obstacle> {
    let (name, spec) = (cache.name_any(), &cache.spec);
    let lasting = |reason, message: String| Obstacle::Lasting(Cause::new(reason, message));
    let bytes = |field, size: &Quantity| {
        size.units().ok_or_else(|| {
            lasting(reason::INVALID_SPEC, format!("spec.{field}: {size} is not a usable size"))
        })
    };
    let auth_secret = names::auth_secret(&name);
    let writes_auth_secret = spec.auth.secret_name.as_ref() != Some(&auth_secret);
    for (kind, meta) in existing(observed, writes_auth_secret) {
        check_ownership(cache, kind, meta)?;
    }
    observed
        .instances
        .iter()
        .filter_map(Instance::staying_pod)
        .try_for_each(|pod| check_pod_owner(pod, observed))?;
    if let Some(backup) = &spec.backup {
        crate::backup::Schedule::of(backup).map_err(|message| lasting(reason::INVALID_SPEC, message))?;
    }
    let is_importing = match observed.instances.first().and_then(|first| first.claim.as_ref()) {
        Some(claim) => claim.annotations().contains_key(children::IMPORTING_ANNOTATION),
        None => cache.bootstrap_follow().is_some() && observed.stateful_set.is_none(),
    };
    let import_secret =
        cache.bootstrap_follow().and_then(|follow| follow.secret_name.as_ref()).filter(|_| is_importing);
    let import_password = import_secret.map(|name| password(name, observed.import_secret.as_ref()));
    let usable = |password: Option<Result<Password, String>>| {
        password.transpose().map_err(|message| lasting(reason::INVALID_PASSWORD_SECRET, message))
    };
    let password = match &spec.auth.secret_name {
        Some(own) => Some(password(own, observed.own_secret.as_ref())),
        None => observed.auth_secret.as_ref().map(|secret| password(&auth_secret, Some(secret))),
    };
    if let Some(growth) = &spec.storage.auto_grow {
        bytes("storage.autoGrow.maxSize", &growth.max_size)?;
    }
    Ok(Valid {
        cache,
        users: spec.auth.users.iter().map(|wanted| user(wanted, observed)).collect::<Result<_, _>>()?,
        certificate: certificate(cache, observed)
            .map_err(|message| lasting(reason::INVALID_TLS_SECRET, message))?,
        name,
        settings: Settings::new(spec).map_err(|message| lasting(reason::INVALID_CONFIG, message))?,
        limit_bytes: bytes("memory.limit", &spec.memory.limit)?,
        storage_bytes: bytes("storage.size", &spec.storage.size)?,
        password: usable(password)?,
        import_password: usable(import_password)?,
        is_importing,
        writes_auth_secret,
        is_alone: cache.replication().is_none()
            && (is_importing
                || spec.instances == 1
                || observed.stateful_set.as_deref().is_some_and(children::is_alone)),
    })
}

fn existing(observed: &Observed, with_auth_secret: bool) -> Vec<(&'static str, &ObjectMeta)> {
    let secrets = observed.auth_secret.iter().filter(|_| with_auth_secret).chain(&observed.server_secret);
    let mut all: Vec<_> = secrets.map(|secret| ("Secret", secret.meta())).collect();
    all.extend(observed.config_map.iter().map(|map| ("ConfigMap", map.meta())));
    all.extend(observed.services.iter().map(|service| ("Service", service.meta())));
    all.extend(observed.stateful_set.iter().map(|set| ("StatefulSet", set.meta())));
    all.extend(observed.budget.iter().map(|budget| ("PodDisruptionBudget", budget.meta())));
    all.extend(observed.network_policy.iter().map(|policy| ("NetworkPolicy", policy.meta())));
    for instance in &observed.instances {
        all.extend(instance.claim.iter().map(|claim| ("PersistentVolumeClaim", claim.meta())));
        all.extend(instance.staying_pod().map(|pod| ("Pod", pod.meta())));
    }
    all
}

fn check_ownership(cache: &PersistentCache, kind: &str, meta: &ObjectMeta) -> Result<(), Obstacle> {
    let name = meta.name.as_deref().unwrap_or_default();
    if !children::is_ours(meta, &cache.name_any()) {
        let message =
            format!("{kind} {name} exists and is not this cache's: remove it, or name the cache otherwise");
        return Err(Obstacle::Lasting(Cause::new(reason::NAME_CONFLICT, message)));
    }
    // The garbage collector will take what an earlier cache of this name owned, whatever is written to it now.
    let mut owners = meta.owner_references.iter().flatten();
    let is_left_over = owners.any(|owner| {
        owner.kind == PersistentCache::kind(&()) && Some(&owner.uid) != cache.meta().uid.as_ref()
    });
    // With replicas, a volume that is going is the start of a rebuild.
    let may_go = kind == "PersistentVolumeClaim" && cache.replication().is_some();
    if is_left_over || (meta.deletion_timestamp.is_some() && !may_go) {
        return Err(being_deleted(kind, name));
    }
    Ok(())
}

/// The pod of a deleted StatefulSet still looks healthy for a moment, and must not pass for the new one's.
fn check_pod_owner(pod: &Pod, observed: &Observed) -> Result<(), Obstacle> {
    let current = observed.stateful_set.as_ref().and_then(|set| set.meta().uid.as_ref());
    if pod.owner_references().iter().any(|owner| owner.kind == "StatefulSet" && Some(&owner.uid) != current) {
        return Err(being_deleted("Pod", &pod.name_any()));
    }
    Ok(())
}

fn being_deleted(kind: &str, name: &str) -> Obstacle {
    Obstacle::Passing(Cause::new(reason::AWAITING_DELETION, format!("{kind} {name} is being deleted")))
}

fn user<'a>(user: &'a User, observed: &Observed) -> Result<ValidUser<'a>, Obstacle> {
    let blame = |reason, cause| Obstacle::Lasting(Cause::new(reason, format!("user {}: {cause}", user.name)));
    let secret = observed.named_secrets.get(&user.secret_name);
    Ok(ValidUser {
        name: &user.name,
        permissions: Permissions::parse(&user.rules).map_err(|cause| blame(reason::INVALID_USER, cause))?,
        password: password_under(&user.secret_key, &user.secret_name, secret)
            .map_err(|cause| blame(reason::INVALID_PASSWORD_SECRET, cause))?,
    })
}

fn certificate(cache: &PersistentCache, observed: &Observed) -> Result<Option<Certificate>, String> {
    let Some(name) = cache.spec.tls.as_ref().map(|tls| &tls.secret_name) else { return Ok(None) };
    let secret = present(name, observed.named_secrets.get(name))?;
    let file = |key| {
        let text =
            secret_text(secret, key).ok_or_else(|| format!("Secret {name} needs a key '{key}' in PEM form"));
        // One final line break, so that files can be joined. Those that were joined before may each have had a mark.
        text.map(|text| format!("{}\n", text.replace('\u{feff}', "").trim()))
    };
    let certificate = Certificate {
        chain: file(CERTIFICATE_KEY)?,
        key: file(PRIVATE_KEY)?,
        authority: file(names::CA_KEY)?,
    };
    // Clients are given that file.
    if certificate.authority.contains("PRIVATE KEY-----") {
        return Err(format!("Secret {name}: ca.crt holds a private key: remove it"));
    }
    let host = names::host(&cache.name_any(), &cache.namespace().unwrap_or_default());
    certificate.check(&host, observed.now).map_err(|cause| format!("Secret {name}: {cause}"))?;
    Ok(Some(certificate))
}

fn present<'a>(name: &str, secret: Option<&'a Secret>) -> Result<&'a Secret, String> {
    secret.ok_or_else(|| format!("Secret {name} does not exist: create it, or remove its name from the spec"))
}

fn password(name: &str, secret: Option<&Secret>) -> Result<Password, String> {
    password_under(names::PASSWORD_KEY, name, secret)
}

fn password_under(key: &str, name: &str, secret: Option<&Secret>) -> Result<Password, String> {
    let secret = present(name, secret)?;
    let text = secret_text(secret, key).filter(|text| (1..=MAX_PASSWORD_BYTES).contains(&text.len()));
    let text = text.ok_or_else(|| {
        format!("Secret {name} needs a key '{key}' with 1 to {MAX_PASSWORD_BYTES} bytes of UTF-8")
    })?;
    // Clients disagree on whether a final line break belongs to a password.
    if text.contains(char::is_control) {
        return Err(format!(
            "the password in Secret {name} holds a line break or other control character: remove it"
        ));
    }
    Ok(Password(text.to_owned()))
}
