"""With KEEP=1 it all stays up until Ctrl-C, for a login in your own browser."""

import contextlib
import os
import signal
import tempfile
from pathlib import Path

from devtools.control_plane import ROOT, ControlPlane, exit_on_signals, tool
from devtools.demo import login, metadata
from devtools.demo.telling import in_background, saml_operator, say

exit_on_signals()
with contextlib.ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    stack.enter_context(contextlib.chdir(ROOT))
    say("Starting etcd and kube-apiserver on loopback. Your own cluster is not touched")
    plane = stack.enter_context(ControlPlane(folder).running(with_controllers=False))
    federation = stack.enter_context(metadata.federation_running())
    variable = f"--variable=FEDERATION=http://127.0.0.1:{federation.server_port}"
    operator = saml_operator("run", "--allow-network=127.0.0.1/32", variable, "--metrics-address=off")
    stack.enter_context(in_background(operator, plane.environment() | {"TMPDIR": str(folder)}, folder / "operator.log"))
    metadata.publish_and_refresh(plane, federation)
    metadata.look_up(plane)
    directions = stack.enter_context(login.shown(plane))
    if os.environ.get("KEEP", "0") in ("", "0"):
        print("\nTo log in with your own browser: make demo KEEP=1", flush=True)
    else:
        say("It all keeps running until you press Ctrl-C")
        print(f'export PATH="{Path(tool("kubectl")).parent}:$PATH" KUBECONFIG={plane.kubeconfig}')
        print(directions, flush=True)
        with contextlib.suppress(SystemExit):
            signal.pause()
