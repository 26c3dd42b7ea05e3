# kubectl -n argocd patch configmap argocd-cm --patch-file argocd-cm-patch.yaml
data:
  resource.customizations.health.saml-operator.io_SamlServiceProvider: |
    local status = obj.status or {}
    local login
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "LoginReady" then login = condition end
    end
    if login == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator" }
    end
    -- With no digest, Keycloak has yet to answer for this login. A failure has one.
    local delivery = status.delivery
    local is_on_its_way = delivery and (delivery.digest or "") == "" and delivery.stillEnabled == nil
    local health = "Degraded"
    if login.status == "True" then
      -- Logins work while the last good copy is served, so that is Healthy too. The message says why it is old.
      health = obj.spec.suspend and "Suspended" or "Healthy"
    elseif login.reason == "Suspended" then
      health = "Suspended"
    elseif login.reason == "DeliveryFailed" and is_on_its_way then
      health = "Progressing"
    end
    return { status = health, message = status.message }
  resource.customizations.health.saml-operator.io_SamlIdentityProvider: |
    local status = obj.status or {}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Ready" and status.observedGeneration == obj.metadata.generation then
        return { status = condition.status == "True" and "Healthy" or "Degraded", message = condition.message }
      end
    end
    return { status = "Progressing", message = "Waiting for the operator" }
