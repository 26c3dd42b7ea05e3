# kubectl -n argocd patch configmap argocd-cm --patch-file argocd-cm-patch.yaml
data:
  resource.customizations.health.saml-operator.io_SamlServiceProvider: |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator" }
    end
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Ready" then
        if obj.spec.suspend then
          return { status = "Suspended", message = condition.message }
        end
        -- Logins work while the last good copy is served, so that is Healthy; the message says why it is old.
        return { status = condition.status == "True" and "Healthy" or "Degraded", message = condition.message }
      end
    end
    return { status = "Progressing", message = "Waiting for the operator" }
