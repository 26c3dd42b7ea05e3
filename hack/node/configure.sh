# Sourced by init.sh, in the state's folder. It writes the keys and the settings of the node's programs.
# Those share one administrator's certificate. Pods have their own tokens.
key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 7)
signed=(-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE)
{
  openssl req -x509 "${key[@]}" -subj /CN=node-ca -keyout ca.key -out ca.crt
  openssl req -x509 "${key[@]}" "${signed[@]}" -subj /O=system:masters/CN=admin -keyout admin.key -out admin.crt
  openssl req -x509 "${key[@]}" "${signed[@]}" -subj /CN=api -keyout api.key -out api.crt \
    -addext "subjectAltName=IP:$address,IP:${services%.*}.1,DNS:kubernetes.default.svc"
  openssl genrsa -out accounts.key 2048
} 2>log/openssl

cat >kubeconfig <<END
apiVersion: v1
kind: Config
current-context: node
clusters: [{name: node, cluster: {server: "https://$address:6443", certificate-authority: "$PWD/ca.crt"}}]
users: [{name: admin, user: {client-certificate: "$PWD/admin.crt", client-key: "$PWD/admin.key"}}]
contexts: [{name: node, context: {cluster: node, user: admin}}]
END
chmod 600 kubeconfig

cat >containerd.toml <<END
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true  # Lowering the score takes CAP_SYS_RESOURCE, which root may lack.
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "$programs/usr/lib/cni"
conf_dir = "$PWD/cni"
END

cat >cni/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isGateway": true,
  "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "$pods", "routes": [{"dst": "$services"}]}}]}
END

cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {x509: {clientCAFile: "$PWD/ca.crt"}}
clusterDNS: [$address]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: /var/lib/kubelet/volume-plugins
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
protectKernelDefaults: true  # It never writes a setting of the kernel.
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
imageGCHighThresholdPercent: 100  # A collected image could not be pulled again.
evictionHard: {memory.available: 100Mi, nodefs.available: 100Mi}
END

cat >Corefile <<END
cluster.local {
  bind $address
  kubernetes cluster.local {
    kubeconfig "$PWD/kubeconfig"
  }
}
END
