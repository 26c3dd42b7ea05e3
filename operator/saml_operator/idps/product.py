"""What the rest of the operator may ask of a product. The defaults suit one that only reads metadata."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from urllib.parse import urlencode

from saml_operator.api.failure import Failure
from saml_operator.api.findings import Problem
from saml_operator.api.identity_provider import IdentityProviderSpec
from saml_operator.api.login import Login
from saml_operator.api.model import Json
from saml_operator.api.registration import Registration
from saml_operator.api.status import GrantedCas, GrantedLogin, LoginSummary, Status
from saml_operator.idps.clients import ClientKeeper, ClientSettings, Connection
from saml_operator.metadata.changes import Change
from saml_operator.metadata.rewrite import Rewrite
from saml_operator.metadata.xml import Element

SIGNING = ("sign: Response", "sign: Assertion", "sign: Both")
# All that CAS and Keycloak are known to obey. A new setting is not among them until it is tested there.
OF_A_FULL_PRODUCT = (
    *(*SIGNING, "encrypt", "mfa", "idpInitiated"),
    *("rename", "nameID.attribute", "allow", "roles", "constants", "nameFormat"),
)


class Slip(Enum):
    """A way in which a login request can differ from what is published."""

    OTHER_ADDRESS_IN_A_SIGNED_REQUEST = auto()
    # Its ACS is registered, but for another binding than it asks for.
    OTHER_BINDING = auto()
    # It names no ACS, and asks for HTTP-Redirect, by which no answer may come.
    ANSWER_BY_REDIRECT = auto()
    UNKNOWN_INDEX = auto()
    OTHER_DESTINATION = auto()
    OTHER_NAME_ID = auto()
    OTHER_CONTEXT = auto()
    OTHER_TIME = auto()
    # It does not verify, and the metadata promises none.
    NEEDLESS_BAD_SIGNATURE = auto()
    CERTIFICATE_OUT_OF_DATE = auto()


# Whether a product takes a request with a slip. These are what SAML demands, and of the others it says nothing.
AS_SAML_DEMANDS = dict.fromkeys(
    (Slip.OTHER_ADDRESS_IN_A_SIGNED_REQUEST, Slip.OTHER_BINDING, Slip.ANSWER_BY_REDIRECT, Slip.OTHER_DESTINATION), False
)


@dataclass(frozen=True)
class Product:
    name: str
    # The settings of `login` that we can make it obey, besides the attributes and the NameID's format. They are
    # named as in docs/login.md's table.
    settings: tuple[str, ...] = ()
    encrypts_by_default: bool = False
    # Entity attributes whose names begin with this configure it.
    configuration_prefix: str | None = None
    # Where a login names no attributes, rules of its own say what is released. Otherwise nothing is.
    has_release_rules: bool = True
    # Given a protection that this realm cannot enforce, it lets nobody in.
    closes_what_it_cannot_protect: bool = False

    # Which settings can it enforce?

    def enforces(self, setting: str) -> bool:
        return setting in self.settings

    def without_what_it_misreads(self, login: GrantedLogin, is_trusted: bool) -> GrantedLogin:
        """Withholds each part of a login that would have it send something else."""
        return login

    def mfa_context(self, idp: IdentityProviderSpec) -> str | None:
        """The authentication context that stands for the second factor."""
        return idp.mfa.context

    def mfa_provider(self, idp: IdentityProviderSpec) -> str | None:
        """Its own name for what demands the second factor."""
        return None

    def groups_attribute(self, idp: IdentityProviderSpec) -> str | None:
        """The attribute in which it finds a user's groups, if that is how it knows them."""
        return None

    def login_url(
        self, idp: IdentityProviderSpec, sso_url: str | None, entity_id: str, relay_state: str | None
    ) -> str | None:
        """The link that starts a login at the IdP. `sso_url` is from the realm's metadata."""
        return None

    def why_not_enforced(self, idp: IdentityProviderSpec, protection: str) -> str | None:
        """Why this realm cannot give a protection that the product has: `allow`, `mfa` or `encrypt`."""
        return None

    def warnings(self, idp: IdentityProviderSpec, login: GrantedLogin) -> Iterator[Problem]:
        """What it will do otherwise than the login says."""
        yield from ()

    def checks_entities(self, idp: IdentityProviderSpec, login: GrantedLogin) -> bool:
        """Whether `problems_in` has anything to look for. Parsing each entity of a federation takes time."""
        return False

    def problems_in(
        self, entity: Element, idp: IdentityProviderSpec, login: GrantedLogin, now: float
    ) -> Iterator[Problem]:
        """`entity` is as it will be published."""
        yield from ()

    def other_settings(self, idp: IdentityProviderSpec) -> object:
        """What `problems_in` reads of the realm. When that changes, the realm's entities are checked again."""
        return False

    # What does a registration say to it besides the login? Only CAS has such settings, in `spec.cas`.

    def own_settings(
        self, registration: Registration, previous: Status, is_trusted: bool
    ) -> tuple[GrantedCas | None, Failure | None]:
        """Returns those in force. A failure says how they go against the login, and nothing new is published then."""
        return None, None

    def defaults_beside(self, own: GrantedCas | None, defaults: Login) -> Login:
        """The realm's defaults, less those that give way to the settings."""
        return defaults

    def keeps_default_protections(self, own: GrantedCas | None) -> bool:
        """Whether not even a trusted login can turn off the realm's default mfa and encrypt."""
        return False

    def with_own_settings(
        self, login: GrantedLogin | None, own: GrantedCas | None, is_trusted: bool
    ) -> GrantedLogin | None:
        """Returns the login with the settings, and without the parts that they decide."""
        return login

    def own_protections(self, registration: Registration) -> Json:
        """Those of the settings that say who may log in, or demand a second factor."""
        return {}

    def own_changes(self, old: GrantedLogin | None, new: GrantedLogin | None) -> Iterator[Change]:
        yield from ()

    def summary(self, login: GrantedLogin | None, is_trusted: bool, has_realm: bool) -> LoginSummary | None:
        """What it does with the login. None where that is just what the login says."""
        return None

    # What does it do with a login request?

    def takes_every_request(self, login: GrantedLogin) -> bool:
        """Whether it is known to decide who may log in only once it has the user."""
        return True

    def takes(self, slip: Slip, login: GrantedLogin) -> bool | None:
        """Whether it goes on with the login. None where that is not known."""
        return AS_SAML_DEMANDS.get(slip)

    def objection_to(self, consumer: str, bindings: set[str]) -> str | None:
        """Why it refuses a request that names this ACS, though that is registered for these bindings."""
        return None

    # What does it want written into the metadata?

    def consumer_bindings(self, login: GrantedLogin) -> frozenset[str] | None:
        """The only bindings that an ACS may have, if it keeps this login's protections with no others."""
        return None

    def rewrite(self, standard: Rewrite, login: GrantedLogin) -> Rewrite:
        """`standard` says the login in SAML's own elements."""
        return standard

    # What else must it be given?

    def client_settings(self, idp: IdentityProviderSpec) -> ClientSettings | None:
        """None unless the operator keeps an object in it for each entity."""
        return None

    def is_given_the_login(self, idp: IdentityProviderSpec) -> bool:
        """Whether it is told `status.login` directly. Any other product reads the login from the metadata."""
        return self.client_settings(idp) is not None

    def takes_over(self, idp: IdentityProviderSpec, entity_id: str) -> bool:
        """Whether publishing this entity takes over a client that was made by hand. A tenant needs approval for it."""
        return False

    def leaves_release_alone(self, idp: IdentityProviderSpec, entity_id: str) -> bool:
        """Whether its own administrators say what this entity is sent, whatever the login says."""
        return False

    def metadata_for_application(self, idp: IdentityProviderSpec, document: bytes, signs_requests: bool) -> bytes:
        """Its own metadata, as it holds for one SP."""
        return document

    def client_keeper(self, idp: IdentityProviderSpec, connection: Connection) -> ClientKeeper:
        raise NotImplementedError


def unsolicited_url(sso_url: str | None, entity_id: str, relay_state: str | None) -> str | None:
    """For a product that lays out its endpoints as the Shibboleth IdP does."""
    base, found, _ = (sso_url or "").partition("/profile/SAML2/")
    query = urlencode({"providerId": entity_id} | ({"target": relay_state} if relay_state else {}))
    return f"{base}/profile/SAML2/Unsolicited/SSO?{query}" if found else None


def never_empty(standard: Rewrite) -> Rewrite:
    """For a product to which no requested attribute means no limit. No user has the one that is requested instead."""
    nothing = (("urn:saml-operator:no-attributes", "noAttributes"),)
    return standard._replace(attributes=nothing) if standard.attributes == () else standard
