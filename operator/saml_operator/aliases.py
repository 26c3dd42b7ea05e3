"""Released modules that have moved stay importable under their old names."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# The old name, and the modules that have its names now.
MOVED = {
    "sources.connection": ("sources.support.connection", "net.connection", "net.tls"),
    "sources.egress": ("net.egress",),
    "sources.http": ("net.http",),
    "sources.isolated": ("sources.stores.isolated",),
    "sources.labels": ("net.labels",),
    "sources.placeholders": ("sources.support.placeholders",),
    "sources.process": ("net.process", "sources.base"),
    "sources.references": ("sources.support.references",),
    "sources.relaxed_json": ("api.relaxed_json",),
    "sources.stored": ("sources.support.stored",),
    "sources.threads": ("net.threads",),
}
_PREFIX = "saml_operator."


class MovedModules:
    """A finder and loader for `sys.meta_path`. It is asked last, and imports nothing until an old name is used."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = [importlib.import_module(_PREFIX + name) for name in MOVED[module.__name__.removeprefix(_PREFIX)]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


sys.meta_path.append(MovedModules())
