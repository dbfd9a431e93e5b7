# Teaches Argo CD the health of caches, backups and restores. It is a patch for Argo CD's own ConfigMap:
#   kubectl -n argocd patch configmap argocd-cm --patch-file deploy/argocd/health.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.pcache.dev_PersistentCache: &health |
    local current = {}
    for _, condition in ipairs(obj.status and obj.status.conditions or {}) do
      if condition.observedGeneration == obj.metadata.generation then
        current[condition.type] = condition
      end
    end
    local ready, stalled = current.Ready, current.Stalled
    if ready == nil then
      return {status = "Progressing", message = "waiting for the operator"}
    end

    -- The operator keeps trying in these states, but they seldom pass without a person.
    local failing = {InstanceFailing = true, PersistenceFailing = true, AofRewriteFailed = true}
    local status = "Progressing"
    if ready.reason == "Suspended" then
      status = "Suspended"
    elseif ready.status == "True" then
      status = "Healthy"
    elseif stalled ~= nil and stalled.status == "True" or failing[ready.reason] then
      status = "Degraded"
    end
    return {status = status, message = ready.reason .. ": " .. ready.message}
  resource.customizations.health.pcache.dev_CacheBackup: *health
  resource.customizations.health.pcache.dev_CacheRestore: *health
