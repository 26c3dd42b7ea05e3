"""The commands and their flags. Each imports what it needs when it runs, so that `resolve` never loads kopf."""

import asyncio
import ctypes
import gc
import hashlib
import logging
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING, Any

import click

from saml_operator.api.times import DAY
from saml_operator.cli import options
from saml_operator.cli.logs import configure_logging
from saml_operator.cli.options import ADDRESS, DURATION, FILE, NAME, NEW_FOLDER, flag

if TYPE_CHECKING:
    from saml_operator.delivery.view import Scope
    from saml_operator.kube.client import Cluster

_M_MXFAST = 1
_M_ARENA_MAX = -8
_CACHE_DIR = "Where downloads and checked feeds are kept. Default: the temporary directory."
_NAMESPACE = "Put the registration in this namespace."


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(package_name="saml-operator")
def main() -> None:
    """Fetches, verifies and publishes SAML service-provider metadata.

    Every flag is also an environment variable: --file-root is SAML_OPERATOR_FILE_ROOT.
    """


@main.command()
@flag("--namespace", "Watch only this namespace. Repeatable. Default: all.", type=NAME, multiple=True)
@flag("--metrics-address", "Serves /metrics, /healthz and /readyz. off turns it off.", type=ADDRESS, default=":8080")
@flag("--cache-dir", _CACHE_DIR, type=NEW_FOLDER)
@flag("--cache-size", "Evict feeds when they take more disk than this.", type=options.SIZE, default="512MB")
@flag("--leader-elect", "Work only while holding the Lease saml-operator in the operator's namespace.", is_flag=True)
@options.policy_flags
@options.log_flags
def run(**flags: Any) -> None:
    """Run the operator."""
    from saml_operator.cli.settings import cache_directory, policy_from
    from saml_operator.controller.operator import Settings, run_operator

    policy = policy_from(flags)
    with cache_directory(flags["cache_dir"]) as directory:
        settings = Settings(
            policy=policy,
            namespaces=sorted(set(flags["namespace"])),
            operator_namespace=flags["operator_namespace"],
            metrics_address=flags["metrics_address"],
            directory=directory,
            cache_size=flags["cache_size"],
            leader_elect=flags["leader_elect"],
        )
        _run_service(run_operator(settings), flags)


@main.command()
@click.argument("files", nargs=-1, required=True)
@flag("--out", "Write what would be published to DIRECTORY/<namespace>/<ConfigMap>/<key>.", type=NEW_FOLDER)
@flag(
    "--output",
    "json and yaml print a List of the resources with their status.",
    "-o",
    type=click.Choice(["table", "json", "yaml"]),
    default="table",
)
@flag("--strict", "Exit with 1 also when a LoginReady is False.", is_flag=True)
@flag("--now", "Judge validity as of this time, like 2030-01-31T12:00:00Z.", type=options.TIME)
@flag("--namespace", "For objects that name none.", "-n", type=NAME, default="default")
@flag("--cache-dir", _CACHE_DIR, type=NEW_FOLDER)
@options.policy_flags
def resolve(**flags: Any) -> None:
    """Resolve registrations with no cluster.

    FILES are YAML files, folders or -. They also supply the SamlIdentityProviders, ConfigMaps, Secrets and Namespaces
    that registrations depend on. Exits with 0 when all are Ready, 1 when not, and 2 for bad usage.
    """
    # Imports and entities make many objects that all live to the end, and each collection would walk them again.
    gc.set_threshold(500_000)
    _tune_heaps()
    from saml_operator.cli.resolve import resolve

    code = resolve(flags)
    # Spares the interpreter a last walk through them as it exits.
    gc.freeze()
    sys.exit(code)


@main.command()
@click.argument("location", metavar="URL-OR-FILE")
@flag("--name", "The registration's name. Default: from the entityID.", type=NAME)
@flag("--namespace", _NAMESPACE, "-n", type=NAME)
@flag("--entity-id", "The one entity to take from an aggregate.")
@flag("--ca", "Trust this PEM file for TLS, here and in the registration.", type=FILE)
@flag(
    "--allow-network",
    "As given to the operator. A comment says if it would refuse the address.",
    type=options.NETWORK,
    multiple=True,
)
def new(**flags: Any) -> None:
    """Print a registration for the metadata at a URL or in a file."""
    from saml_operator.cli.new import new

    new(flags)


@main.command()
@click.argument("entity_id", metavar="ENTITY-ID")
@flag("--realm", "The realm to look in.", default="default")
@options.readable_namespaces_flag
@options.text_or_json_flag
@options.trust_flags
def show(**flags: Any) -> None:
    """Say who publishes an entity in the cluster, from where, what it holds, and who else asks for it.

    Exits with 1 when nobody publishes it.
    """
    from saml_operator.cli.show import show

    sys.exit(_ask_cluster(lambda cluster: show(cluster, flags)))


@main.command("list")
@flag("--attribute", "Only entities that are sent this attribute. Repeatable.", multiple=True)
@flag("--group", "Only entities whose allow or roles names this group. Repeatable.", multiple=True)
@flag("--expiring", "Only entities whose metadata or certificate expires within this, like 30d.", type=DURATION)
@flag("--unused", "Only entities with no login in Keycloak's events within this, like 365d.", type=DURATION)
@flag("--realm", "Only this realm. Default: all.")
@options.readable_namespaces_flag
@flag("--output", "For people or for programs.", "-o", type=click.Choice(["table", "json", "csv"]), default="table")
@options.administrator_flags
@options.operator_namespace_flag
def list_entities(**flags: Any) -> None:
    """List each published entity: whether its login works, what it is sent, who may log in, and what expires next.

    It also names the approvals that nothing uses, and the entityIDs that are held with no registration. For --unused,
    KEYCLOAK_ADMIN and KEYCLOAK_ADMIN_PASSWORD name an administrator.
    """
    # Collections would walk the thousands of objects that it reads, again and again.
    gc.set_threshold(500_000)
    from saml_operator.cli.listing import list_entities

    sys.exit(_ask_cluster(lambda cluster: list_entities(cluster, flags)))


@main.command()
@click.argument("registration", metavar="[NAMESPACE/NAME]", required=False)
@flag("--user", "Say whether this Keycloak user may log in, and what is sent. A username or an e-mail address.")
@flag("--request", "Judge a login request: a URL, a form body, base64 or XML, as text, a file or -.")
@flag("--response", "Judge a response, given in one of the same ways.")
@flag("--now", "Judge its times as of this one, like 2030-01-31T12:00:00Z.", type=options.TIME)
@flag("--realm", "The realm to look in. Default: the one that has the entity.")
@options.readable_namespaces_flag
@options.text_or_json_flag
@options.administrator_flags
@options.trust_flags
def explain(**flags: Any) -> None:
    """Say why a login works or does not.

    A request or a response names its application itself, and is sent nowhere. --user needs the registration or an
    entityID, and KEYCLOAK_ADMIN and KEYCLOAK_ADMIN_PASSWORD. Exits with 0 if the login would work, 1 if not, and 2 if
    it cannot tell.
    """
    from saml_operator.cli.explain import question_in

    question = question_in(flags)
    sys.exit(_ask_cluster(question, error_code=2))


@main.command()
@flag("--realm", "The realm whose IdP changes its key.", default="default")
@flag("--namespace", "Read only this namespace. Repeatable. Default: all.", "-n", type=NAME, multiple=True)
@options.text_or_json_flag
@options.operator_namespace_flag
def rollover(**flags: Any) -> None:
    """Say whether the IdP's next key can be activated: who has its certificate, who has not, and whom to ask.

    Exits with 1 if an application is known not to be ready, and with 2 if it cannot look.
    """
    from saml_operator.cli.rollover import rollover

    sys.exit(_ask_cluster(lambda cluster: rollover(cluster, flags), error_code=2))


@main.command()
@click.argument("old")
@click.argument("new")
@flag("--output", "markdown is for a pull request.", "-o", type=click.Choice(["text", "markdown"]), default="text")
@flag("--namespace", "For objects that name none.", "-n", type=NAME, default="default")
@flag("--cache-dir", _CACHE_DIR, type=NEW_FOLDER)
@options.policy_flags
def diff(**flags: Any) -> None:
    """Say in words what changes for each entity, with no cluster. What widens access comes first.

    OLD and NEW are each a YAML file, a folder or -, as for resolve. Exits with 0 if nothing changes, 1 if something
    does, and 2 for bad usage.
    """
    from saml_operator.cli.diff import diff

    sys.exit(diff(flags))


@main.command()
@click.argument("registration", metavar="NAMESPACE/NAME")
@flag("--yes", "Do not ask.", "-y", is_flag=True)
@flag("--print", "Change nothing, and print the entries for a pull request.", is_flag=True)
@flag("--note", "Put this text in each entry.")
@options.operator_namespace_flag
def approve(**flags: Any) -> None:
    """Show what a registration has waiting, and approve exactly that in its SamlIdentityProvider, with your own
    rights."""
    from saml_operator.cli.approve import approve

    sys.exit(_ask_cluster(lambda cluster: approve(cluster, flags)))


@main.command()
@click.argument("entity_ids", metavar="[ENTITY-ID]...", nargs=-1)
@flag("--held-by", "Free all that a namespace, or the registration namespace/name, holds and does not publish.")
@flag("--realm", "The realm to free them in.", default="default")
@flag("--yes", "Do not ask.", "-y", is_flag=True)
@options.operator_namespace_flag
def free(**flags: Any) -> None:
    """Free entityIDs that a namespace holds and no longer publishes, so that another registration can have them.

    It edits the ownership record in the operator's namespace, with your own rights.
    """
    from saml_operator.cli.free import free

    sys.exit(_ask_cluster(lambda cluster: free(cluster, flags)))


@main.command("import-cas")
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True))
@flag("--namespace", _NAMESPACE, "-n", type=NAME)
@flag("--realm", "The SamlIdentityProvider's name.", type=NAME, default="default")
@options.trust_flags
def import_cas(**flags: Any) -> None:
    """Print registrations for CAS service definitions, and the SamlIdentityProvider that their logins need.

    PATHS are JSON files or folders. What needs a person is named on stderr and in a comment. Exits with 1 if a
    definition could not be imported.
    """
    from saml_operator.cli.import_cas import import_cas

    sys.exit(import_cas(flags))


@main.command("import-keycloak")
@click.argument("exports", metavar="EXPORT", nargs=-1, required=True)
@flag("--url", "Keycloak's address. Default: the realm's frontend URL, if it has one.")
@flag("--namespace", "Put the registrations in this namespace. Default: the operator's.", "-n", type=NAME)
@flag(
    "--realm",
    "The SamlIdentityProvider's name. Of several, each has its Keycloak realm's.",
    type=NAME,
    default="default",
)
@flag("--keycloak-realm", "The only Keycloak realm to take, and that of clients which come with none.")
@options.operator_namespace_flag
def import_keycloak(**flags: Any) -> None:
    """Print a SamlIdentityProvider for each Keycloak realm, and a registration for each of its SAML clients.

    Each EXPORT is a file in JSON or YAML, a folder, or -. What needs a person is named on stderr and in a comment.
    Exits with 1 if a client could not be imported, and with 2 if a file is refused.
    """
    from saml_operator.cli.import_keycloak import import_keycloak

    sys.exit(import_keycloak(flags))


@main.command("setup-keycloak")
@click.argument("file")
@flag("--dry-run", "List the changes, and make none.", is_flag=True)
@flag("--undo", "Take it all out again. Refused while a client relies on the gate.", is_flag=True)
@flag("--output", "The Secret's format.", "-o", type=click.Choice(["yaml", "json"]), default="yaml")
@flag("--realm", "The SamlIdentityProvider's name, if FILE has several.")
@options.admin_realm_flag
@flag("--client-id", "The service account's name.", default="saml-operator")
@options.operator_namespace_flag
def setup_keycloak(**flags: Any) -> None:
    """Make the service account and the gate in Keycloak, and print the operator's Secret.

    FILE holds the SamlIdentityProvider. KEYCLOAK_ADMIN and KEYCLOAK_ADMIN_PASSWORD name an administrator. The changes
    are listed on stderr.
    """
    from saml_operator.cli.setup_keycloak import setup_keycloak

    setup_keycloak(flags)


@main.command()
@flag("--address", "Serves MDQ, the actuator routes, /metrics, /healthz and /readyz.", type=ADDRESS, default=":8080")
@flag("--metrics-address", "Also serve /metrics, /healthz and /readyz here, without TLS.", type=ADDRESS)
@flag("--signing-key", "Sign replies with this PEM key. Reloaded when it changes.", type=FILE)
@flag("--signing-cert", "The signing key's certificate.", type=FILE)
@flag(
    "--reply-validity",
    "A signed reply is valid for this long from the start of the UTC day.",
    type=DURATION,
    default="7d",
)
@flag("--tls-key", "Serve https with this PEM key. Reloaded when it changes.", type=FILE)
@flag("--tls-cert", "The TLS key's certificate chain.", type=FILE)
@options.view_flags
def serve(**flags: Any) -> None:
    """Serve what is published over MDQ, with CAS's actuator routes."""
    from saml_operator.delivery.server import Settings, serve

    pairs = {}
    for purpose in ("signing", "tls"):
        key, certificate = flags[f"{purpose}_key"], flags[f"{purpose}_cert"]
        if bool(key) != bool(certificate):
            raise click.UsageError(f"--{purpose}-key and --{purpose}-cert go together")
        pairs[purpose] = (key, certificate) if key else None
    if flags["reply_validity"] < DAY:
        raise click.UsageError("--reply-validity counts from the start of the day, so it must be at least 1d")
    if flags["address"] is None:
        raise click.UsageError("--address cannot be turned off")
    settings = Settings(
        _scope(flags),
        flags["address"],
        flags["metrics_address"],
        flags["operator_namespace"],
        flags["reply_validity"],
        **pairs,
    )
    _run_service(serve(settings), flags)


@main.command()
@click.argument("directory", type=NEW_FOLDER)
@flag("--once", "Write the directory and exit, as an init container.", is_flag=True)
@flag("--allow-empty", "Remove 20 or more entities at the start even if there is no registration at all.", is_flag=True)
@flag("--timeout", "How long --once waits for the API server.", type=DURATION, default="60s")
@flag("--reload-url", "Call this after each change.")
@flag("--reload-method", "The method to call it with.", type=click.Choice(["GET", "POST", "DELETE"]), default="GET")
@flag(
    "--cas-services",
    "Another folder of CAS definitions. No tenant may publish an entityID that one matches. Repeatable.",
    type=options.FOLDER,
    multiple=True,
)
@flag(
    "--cas-salt-file",
    "A secret that CAS makes opaque NameIDs from. Changing it changes them all. Without it, an SP that needs one gets "
    "no definition.",
    type=FILE,
)
@flag(
    "--cas-legacy-salt",
    "Keep the opaque NameIDs of a site that ran with no --cas-salt-file. Their salt is public.",
    is_flag=True,
)
@flag("--cas-metadata-location", "Where CAS finds the metadata folder, if it mounts it at another path.")
@flag("--metrics-address", "Serve /metrics, /healthz, and /readyz for a startup probe, here.", type=ADDRESS)
@options.view_flags
def sync(**flags: Any) -> None:
    """Keep DIRECTORY/metadata and DIRECTORY/services current, as an IdP's sidecar."""
    from saml_operator.delivery.sync import Settings, sync
    from saml_operator.idps.cas.name_id import Salts

    if flags["reload_url"] and not flags["reload_url"].startswith(("http://", "https://")):
        raise click.UsageError("--reload-url must be an http or https URL")
    named = ("directory", "once", "timeout", "cas_metadata_location", "reload_url", "reload_method", "metrics_address")
    secret = flags["cas_salt_file"] and flags["cas_salt_file"].read_bytes().strip()
    if secret == b"":
        raise click.UsageError("--cas-salt-file is empty")
    settings = Settings(
        _scope(flags),
        allow_empty=flags["allow_empty"],
        cas_services=flags["cas_services"],
        # Hashed, so that it is plain text to CAS whatever the file holds.
        cas_salts=Salts(secret and hashlib.sha256(secret).hexdigest(), flags["cas_legacy_salt"]),
        **{name: flags[name] for name in named},
    )
    _run_service(sync(settings), flags)


def _scope(flags: dict[str, Any]) -> "Scope":
    from saml_operator.delivery.view import Scope
    from saml_operator.policy import Trust

    # The flag's default is the pod's own namespace, which need not be the operator's.
    named = [flags["operator_namespace"]] if options.is_given("operator_namespace") else []
    trust = Trust(frozenset([*named, *flags["trusted_namespace"]]), follows_operator=not named)
    namespaces = sorted(set(flags["namespace"]))
    return Scope(flags["realm"], namespaces, flags["selector"], trust, flags["cache_duration"], next(iter(named), None))


def _ask_cluster(work: "Callable[[Cluster], Awaitable[int]]", error_code: int = 1) -> int:
    """`error_code` is for a command whose 1 is an answer."""
    from saml_operator.api.text import printable
    from saml_operator.cli.reading import in_words
    from saml_operator.kube.client import ApiError, Cluster
    from saml_operator.kube.lifecycle import CannotRun

    async def connected() -> int:
        cluster = await Cluster.connect()
        try:
            return await work(cluster)
        finally:
            await cluster.close()

    try:
        return asyncio.run(connected())
    except (ApiError, CannotRun, click.ClickException) as error:
        if isinstance(error, click.UsageError):
            raise
        words = in_words(error) if isinstance(error, ApiError) else str(error)
        click.echo(f"Error: {printable(words)}", err=True)
        return max(error_code, getattr(error, "exit_code", 1))


def _tune_heaps() -> None:
    """Sets up glibc's allocator, where that is the one in use."""
    if set_malloc_option := getattr(ctypes.CDLL(None), "mallopt", None):
        # It gives threads up to eight heaps for each of the node's cores, and seldom returns their memory.
        set_malloc_option(_M_ARENA_MAX, 4)
        # A freed tree is thousands of small blocks, which it would set aside only to merge them all again.
        set_malloc_option(_M_MXFAST, 0)


def _run_service(service: Coroutine[Any, Any, None], flags: dict[str, Any]) -> None:
    from saml_operator.kube.lifecycle import CannotRun

    configure_logging(flags["log_format"], flags["log_level"])
    # What was imported stays for good, and thousands of registrations do too: collections need not walk them so often.
    gc.freeze()
    gc.set_threshold(10_000)
    _tune_heaps()
    try:
        asyncio.run(service)
    except CannotRun as error:
        logging.getLogger(__name__).error("%s", error)
        sys.exit(1)
