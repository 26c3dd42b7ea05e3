# An IdP that reads /var/lib/saml/metadata. The sidecar fills it before the IdP starts, and keeps it current.
# CAS makes opaque NameIDs from the salt, so make it once and keep a copy. Another IdP needs neither it nor its flag. First:
# kubectl -n idp create secret generic saml-salt --from-literal=salt="$(openssl rand -hex 32)"
apiVersion: v1
kind: ServiceAccount
metadata: {name: idp, namespace: idp}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: idp-reads-saml-metadata}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: saml-operator-sync}
subjects:
  - {kind: ServiceAccount, name: idp, namespace: idp}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: idp, namespace: idp}
spec:
  selector:
    matchLabels: {app: idp}
  template:
    metadata:
      labels: {app: idp}
    spec:
      serviceAccountName: idp
      # Only the sidecar gets the token: it can read every ConfigMap.
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: saml-metadata
          image: saml-operator:0.2.0
          restartPolicy: Always
          args: [sync, /var/lib/saml, --cas-salt-file=/etc/saml-salt/salt, "--metrics-address=:9090"]
          startupProbe:
            # It waits, and does not ask just once: each probe that fails is a Warning Event.
            exec:
              command:
                - bash
                - -c
                - |
                  ready() { exec 3<>/dev/tcp/127.0.0.1/9090 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && read -r _ code _ <&3; }
                  until ready 2>/dev/null && [ "$code" = 200 ]; do sleep 0.25; done
            periodSeconds: 1
            timeoutSeconds: 300
            failureThreshold: 1
          # Enough for a federation's feed: see docs/performance.md.
          resources:
            requests: {cpu: 10m, memory: 320Mi}
            limits: {memory: 640Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: saml, mountPath: /var/lib/saml}
            - {name: salt, mountPath: /etc/saml-salt, readOnly: true}
            - {name: token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      containers:
        - name: idp
          image: your-idp
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: saml, mountPath: /var/lib/saml, readOnly: true}
      volumes:
        - name: saml
          emptyDir: {}
        - name: salt
          secret: {secretName: saml-salt}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap: {name: kube-root-ca.crt}
