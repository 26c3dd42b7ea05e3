"""Keeps released Python names working after they have moved or been renamed. Nothing in the product uses these."""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# The old module, and those that have its names now.
MOVED = {
    "cas": ("idps.cas",),
    **{f"cas.{name}": (f"idps.cas.{name}",) for name in ("definitions", "fields", "importer", "locations", "regex")},
    **{f"resolution.{name}": (f"downloads.{name}",) for name in ("admission", "cache", "fetch", "schedule")},
    "resolution.feed": ("downloads.download",),
    "resolution.policy": ("policy",),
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
# By released module: each old name and its new one. That is a class's member where it has a dot.
_RENAMED = {
    "api.status": {"Status.vouched": "trusted_config_maps"},
    "delivery.view": {"Member.claimant": "competitor"},
    "metadata.signature": {"Seal": "SignedDigest", "open_seal": "verify_signed_info"},
    "resolution.cache": {
        "Check": "Attempt", "Need": "Freshness", "Slot": "SharedDownload", "Holding": "Usage",
        "FeedCache": "DownloadCache", "FeedCache.slot": "shared", "Holding.slots": "shared",
        "Slot.feed": "download", "Slot.check": "attempt",
    },
    "resolution.feed": {"Feed": "Download", "build_feed": "read_download"},
    "resolution.fetch": {
        "places_of": "location_names", "Fetcher.recall": "last_results", "Fetcher.has_news": "has_newer_content",
        "SourceResult.feed": "download",
    },
    "resolution.ownership": {"Claimant": "Competitor", "Title": "EntityInRealm"},
}  # fmt: skip
# By released module: the methods that still take their parameters under the old names too.
_WITH_OLD_PARAMETERS = {
    "delivery.view": ("Member.__init__",),
    "resolution.cache": (
        "Slot.satisfies", "Slot.refresh", "Holding.__init__", "FeedCache.keep", "FeedCache.count", "FeedCache.touch",
    ),
    "resolution.fetch": ("Observer.content_changed", "SourceResult.__init__", "Fetcher.may_share"),
    "resolution.ownership": ("Claims.enrol",),
}  # fmt: skip
_PARAMETERS = {
    "claimant": "competitor", "feed": "download", "holding": "usage", "need": "freshness", "place": "location_name",
    "slot_key": "share_key", "slots": "shared",
}  # fmt: skip
_PREFIX = "saml_operator."


class MovedModules:
    """A finder and loader for `sys.meta_path`. It does nothing until one of the modules above is imported."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        short = name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else ""
        if short in MOVED:
            return ModuleSpec(name, self, is_package="." not in short)  # type: ignore[arg-type]
        if short not in _RENAMED or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            _add_old_names(module, short)

        loader.exec_module = exec_module
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        short = module.__name__.removeprefix(_PREFIX)
        homes = [importlib.import_module(_PREFIX + name) for name in MOVED[short]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})
        _add_old_names(sys.modules[module.__name__], short)


def _add_old_names(module: ModuleType, released_as: str) -> None:
    for old, new in _RENAMED.get(released_as, {}).items():
        class_name, _, name = old.rpartition(".")
        owner = getattr(module, class_name) if class_name else module
        is_field = class_name and not callable(getattr(owner, new, None))
        setattr(owner, name, _field_alias(new) if is_field else getattr(owner, new))
    for method in _WITH_OLD_PARAMETERS.get(released_as, ()):
        class_name, name = method.split(".")
        owner = getattr(module, class_name)
        setattr(owner, name, _taking_old_parameters(getattr(owner, name)))


def _field_alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


def _taking_old_parameters(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return function(*arguments, **{_PARAMETERS.get(name, name): value for name, value in named.items()})

    signature, old_names = inspect.signature(function), {new: old for old, new in _PARAMETERS.items()}
    released = [each.replace(name=old_names.get(name, name)) for name, each in signature.parameters.items()]
    vars(call)["__signature__"] = signature.replace(parameters=released)
    return call


sys.meta_path.insert(0, MovedModules())
