# Sourced by init.sh, in the state's folder. It keeps all that the node does within the node's own namespaces.
hostname node

# This network's own sysfs, and cgroup trees whose roots are the node's cgroups.
umount --lazy /sys
mount -t sysfs -o ro sysfs /sys
mount -t tmpfs tmpfs /sys/fs/cgroup
for controller in $(awk -F: '$2 {print $2}' /proc/self/cgroup); do
  mkdir "/sys/fs/cgroup/${controller#name=}"
  mount -t cgroup -o "${controller/#name=/none,name=}" cgroup "/sys/fs/cgroup/${controller#name=}"
done

# These settings are the whole machine's. The kubelet is shown plain files with the values that it insists on.
for setting in vm kernel fs; do mount --bind -o ro /proc/sys/$setting /proc/sys/$setting; done
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  echo "${setting#*=}" >"sysctl/$(basename "${setting%=*}")"
  mount --bind -o ro "sysctl/$(basename "${setting%=*}")" "/proc/sys/${setting%=*}"
done

echo "nameserver $address" >resolv.conf
mount --no-mtab --bind resolv.conf /etc/resolv.conf
# Several paths under these cannot be configured.
mount -t tmpfs tmpfs /run
mount --bind var/lib /var/lib
mount --bind var/log /var/log

ip link set lo up
# Without an address of its own, a bridge takes another as pods come and go.
ip link add cni0 address 02:00:00:00:00:01 type bridge
ip address add "$address/24" dev cni0
ip link set cni0 up
ip route add "$services" dev cni0
sysctl -q net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1
