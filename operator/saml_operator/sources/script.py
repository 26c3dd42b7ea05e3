"""`script`: an administrator's program that prints metadata, in place of CAS's Groovy resolver."""

import json
import os
import shutil

from saml_operator.api import names
from saml_operator.api.failure import Failure, Reason
from saml_operator.api.source import Source
from saml_operator.net.process import Workspace
from saml_operator.sources.base import Context, Location, RawDocument, Reply, run_process
from saml_operator.sources.file import confine
from saml_operator.sources.support.placeholders import expand


async def locate(source: Source, context: Context) -> list[Location]:
    assert source.script is not None
    name, registration = source.script.name, context.registration
    path = confine(context.policy.script_root, expand(name, context.policy.variables), "--script-root")
    if not path.is_file():
        raise Failure(Reason.FETCH_FAILED, f"there is no script {name} under --script-root")
    if any("\0" in argument for argument in source.script.args):
        raise Failure(Reason.INVALID_SPEC, "script.args may not hold a NUL character")
    command = [str(path), *source.script.args]
    environment = {}
    if path.suffix == ".groovy":
        environment = {name: os.environ[name] for name in ("JAVA_HOME", "GROOVY_HOME") if name in os.environ}
        groovy = shutil.which("groovy")
        if groovy is None:
            raise Failure(Reason.SOURCE_NOT_ALLOWED, "groovy is not on the operator's PATH; add it to the image")
        command.insert(0, groovy)
    elif not os.access(path, os.X_OK):
        raise Failure(Reason.SOURCE_NOT_ALLOWED, f"the script {name} is neither executable nor a .groovy file")
    request = json.dumps(
        {
            "apiVersion": names.API_VERSION,
            "kind": names.KIND,
            "metadata": registration.key._asdict(),
            "spec": registration.spec.to_json(),
        }
    )

    async def read(_: object, __: bool) -> Reply:
        workspace = Workspace(context.reach.scratch)
        code, output = await run_process(context, command, request.encode(), workspace, environment)
        if code:
            raise Failure(Reason.FETCH_FAILED, f"it exited with status {code}; run it by hand to see why")
        # An open file outlives its directory.
        file = output.open("rb")
        return Reply([RawDocument(lambda: file)])

    return [Location(f"script {name}", ("script", command, request), read)]
