# The tutorial's application. It is reached through kubectl port-forward, hence its address.
apiVersion: apps/v1
kind: Deployment
metadata: {name: wiki, namespace: apps}
spec:
  selector:
    matchLabels: {app: wiki}
  template:
    metadata:
      labels: {app: wiki}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: wiki
          image: saml-wiki:0.2.0
          args: ["--url=http://127.0.0.1:8000", --idp=/etc/saml/idp]
          readinessProbe:
            tcpSocket: {port: 8000}
            initialDelaySeconds: 2
            periodSeconds: 2
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The whole ConfigMap: a subPath would miss the identity provider's next key.
            - {name: idp, mountPath: /etc/saml/idp, readOnly: true}
      volumes:
        - name: idp
          configMap: {name: wiki-idp}
