"""`spec.sources[]`: where metadata comes from and what makes it trusted."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from saml_operator.api.model import (
    DataKey,
    Duration,
    Fingerprint,
    Model,
    ObjectName,
    Text,
    exactly_one,
    fingerprint,
    in_words,
    protection,
    require_exactly_one,
    rules,
)

HttpUrl = Annotated[
    str,
    Field(
        max_length=2048,
        pattern=in_words(
            r"^(https?://[^\s/]|\$\{)[^\r\n]*$", "an address that begins with https:// or http://, on one line"
        ),
    ),
]
Endpoint = Annotated[
    str,
    Field(
        max_length=2048,
        pattern=in_words(r"^[a-zA-Z][a-zA-Z0-9+.-]*://\S+$", "an address that begins with https:// and has no space"),
    ),
]
Pem = Annotated[str, Field(min_length=1)]
HTTP_POST = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST"


class KeyRef(Model):
    name: ObjectName
    """The object's name, in the registration's namespace."""
    key: DataKey
    """The key that holds the value."""


class SecretRef(Model):
    name: ObjectName
    """The Secret's name, in the registration's namespace."""


class PemSource(Model):
    pem: Pem | None = None
    """A certificate, a bundle of them or a public key, as PEM."""
    config_map_key_ref: KeyRef | None = None
    """A ConfigMap key that holds the PEM."""
    secret_key_ref: KeyRef | None = None
    """A Secret key that holds the PEM."""


_ONE_CA = exactly_one("pem", "configMapKeyRef", "secretKeyRef")
_ONE_SIGNER = exactly_one("pem", "configMapKeyRef", "secretKeyRef", "fingerprint")


class CertificateAuthority(PemSource):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_CA))

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_CA, self.pem, self.config_map_key_ref, self.secret_key_ref)
        return self


class Signer(PemSource):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_SIGNER))

    fingerprint: Fingerprint | None = None
    """The SHA-256 of a certificate in the document's KeyInfo, in hex, with or without colons."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_SIGNER, self.pem, self.config_map_key_ref, self.secret_key_ref, self.fingerprint)
        return self


class OwnCertificate(CertificateAuthority):
    use: Literal["signing", "encryption"] | None = None
    """What the SP uses it for. Default: both."""


class Verify(Model):
    certificates: list[Signer] = Field(min_length=1, max_length=16)
    """The signers. Any one may have signed. Only the key counts, not a certificate's dates or issuer."""
    revoked: list[Signer] = Field([], max_length=16)
    """Keys that verify nothing, even if they are in certificates. What they signed is withdrawn at once."""
    require_signed_root: bool = True
    """When false an unsigned root passes, but only entities under a valid signature, theirs or a group's, are kept."""
    allow_sha1: bool = Field(False, alias="allowSHA1")
    """Accept SHA-1 signatures and digests."""
    max_validity: Duration | None = None
    """The root must have a validUntil no further ahead than this."""


class Mdq(Model):
    base_url: HttpUrl = Field(alias="baseURL")
    """The server's address, without /entities."""
    sha1: bool = False
    """Ask for {sha1} and the entityID's hash, not for the entityID."""


class ConfigMapSource(Model):
    name: ObjectName
    """The ConfigMap's name, in the registration's namespace."""
    key: DataKey | None = None
    """The key, in data or binaryData. Default: every *.xml, or for json saml-sp-metadata.json."""


class Generate(Model):
    assertion_consumer_service_url: Endpoint = Field(alias="assertionConsumerServiceURL")
    """Where the IdP sends its response."""
    binding: Text = HTTP_POST
    """That endpoint's binding: a URI, or the last part of a SAML 2.0 one, such as HTTP-POST."""
    certificate: Pem | None = None
    """The SP's certificate for signing and encryption, as PEM or bare base64."""
    certificates: list[OwnCertificate] = Field([], max_length=8)
    """More certificates, each as PEM or by reference, such as tls.crt of a cert-manager Secret. Of a chain, the
    first."""
    authn_requests_signed: bool = False
    """The SP signs its requests, so the IdP may refuse unsigned ones."""
    single_logout_service_url: Endpoint | None = Field(None, alias="singleLogoutServiceURL")
    """The logout endpoint, with the HTTP-Redirect binding."""
    name_id_formats: list[Text] = Field([], alias="nameIDFormats", max_length=16)
    """The NameID formats that the SP takes."""


_ONE_JSON = exactly_one("configMap", "file")


class CasJson(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_JSON))

    config_map: ConfigMapSource | None = None
    """The ConfigMap that holds the file."""
    file: Text | None = None
    """The file's path under --file-root."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_JSON, self.config_map, self.file)
        return self


class Rest(Model):
    url: HttpUrl
    """The endpoint. It gets the parameter entityId and answers with one CAS metadata document."""
    method: Literal["GET", "POST"] = "GET"
    """The HTTP method."""


class Git(Model):
    url: Text
    """An https, http or ssh URL, or user@host:path."""
    ref: str | None = Field(
        None,
        max_length=255,
        pattern=in_words(r"^[A-Za-z0-9_][A-Za-z0-9_./+@-]*$", "the name of a branch or a tag, or a commit"),
    )
    """A branch, a tag or a full commit hash. Default: the remote's HEAD."""
    path: Text | None = None
    """A file, or a folder that is searched for *.xml. Default: the whole repository."""


class S3(Model):
    bucket: Text
    """The bucket. Every object under the prefix is a document."""
    prefix: str | None = Field(None, max_length=1024)
    """Read only the keys that begin with this."""
    endpoint: HttpUrl | None = None
    """The address of an S3-compatible service. Default: Amazon's."""
    region: str = Field(
        "us-east-1", max_length=63, pattern=in_words(r"^[a-zA-Z0-9-]+$", "letters, digits and -, like eu-west-1")
    )
    """The bucket's region."""


class Sql(Model):
    table: str = Field(
        "saml_metadata_document",
        max_length=128,
        pattern=in_words(r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)?$", "table or schema.table, with no quotes"),
    )
    """The table, or schema.table, with the columns id, name, value and signature."""


class MongoDb(Model):
    database: Text | None = None
    """The database. Default: the one in the connection URL."""
    collection: Text = "cas-saml-metadata"
    """The collection."""


class Redis(Model):
    key_pattern: Text = "SamlMetadataDocument:*"
    """The pattern that SCAN matches keys with."""


class Script(Model):
    name: Text
    """An executable or .groovy file under --script-root."""
    args: list[Annotated[str, Field(max_length=2048)]] = Field([], max_length=64)
    """Its arguments. No shell reads them."""


KINDS = (
    "url",
    "mdq",
    "inline",
    "configMap",
    "file",
    "generate",
    "json",
    "rest",
    "git",
    "s3",
    "sql",
    "mongodb",
    "redis",
    "script",
)
_FIELD_OF_KIND = {kind: kind for kind in KINDS} | {"configMap": "config_map", "json": "cas_json"}

_ONE_KIND = exactly_one(*KINDS)
_UNSIGNED, _INSECURE = (f"has(self.{name}) && self.{name}" for name in ("allowUnsigned", "allowInsecure"))
_MIRRORS = ("!has(self.mirrors) || has(self.url)", "mirrors needs url")
_DECIDED = (
    f"!(has(self.url) || has(self.mdq)) || has(self.verify) || {_UNSIGNED} || {_INSECURE}",
    "a url or mdq source needs verify, or allowUnsigned: true (https only), or allowInsecure: true",
)
HTTPS_ONLY = (
    f"has(self.verify) || {_INSECURE} || !(has(self.url) && self.url.startsWith('http:')"
    " || has(self.mdq) && self.mdq.baseURL.startsWith('http:')"
    " || has(self.mirrors) && self.mirrors.exists(m, m.startsWith('http:')))",
    "unsigned metadata over plain http needs allowInsecure: true; use https or verify instead",
)
_CONNECTION = (
    "!(has(self.sql) || has(self.mongodb) || has(self.redis)) || has(self.secretRef)",
    "a sql, mongodb or redis source needs secretRef, with the connection URL in key url",
)


class Source(Model):
    model_config = ConfigDict(json_schema_extra=rules(_ONE_KIND, _MIRRORS, _DECIDED, HTTPS_ONLY, _CONNECTION))

    url: HttpUrl | None = None
    """Fetch one document, an entity or an aggregate, over HTTP."""
    mirrors: list[HttpUrl] | None = Field(None, max_length=8)
    """Tried in order when url fails, with the same credentials."""
    mdq: Mdq | None = None
    """Ask a Metadata Query server: for the entityID, or with a pattern for all entities."""
    inline: str | None = Field(None, min_length=1)
    """The XML itself."""
    config_map: ConfigMapSource | None = None
    """Read XML from a ConfigMap."""
    file: Text | None = None
    """A file, or a directory of <sha1 of entityID>.xml files, under --file-root."""
    generate: Generate | None = None
    """Write the metadata from a URL and a certificate. Needs entityID."""
    cas_json: CasJson | None = Field(None, alias="json")
    """Write the metadata from CAS's saml-sp-metadata.json."""
    rest: Rest | None = None
    """Ask a REST endpoint written for CAS."""
    git: Git | None = None
    """Read a Git repository."""
    s3: S3 | None = None
    """Read an S3 bucket."""
    sql: Sql | None = None
    """Read CAS's table in PostgreSQL or MySQL."""
    mongodb: MongoDb | None = None
    """Read CAS's collection in MongoDB."""
    redis: Redis | None = None
    """Read CAS's keys in Redis."""
    script: Script | None = None
    """Run an administrator's script that prints metadata."""

    secret_ref: SecretRef | None = None
    """Credentials: username and password, token, tls.crt and tls.key, or a store's url."""
    ca: CertificateAuthority | None = None
    """The authorities to trust for TLS, in place of the system's."""
    proxy: HttpUrl | None = None
    """An HTTP proxy for this source."""
    headers: dict[str, Annotated[str, Field(max_length=8192, pattern=in_words(r"^[\t -~]*$", "ASCII on one line"))]] = (
        Field({}, max_length=32)
    )
    """More request headers. They do not follow a redirect to another origin."""
    timeout: Duration | None = None
    """The deadline for one whole fetch, at most 10m. Default: --fetch-timeout."""
    allow_unsigned: bool = False
    """Accept a url or mdq source with no signature check, over https only."""
    allow_insecure: bool = False
    """Accept a url or mdq source with no signature check, over plain http too."""
    verify: Verify | None = protection()
    """Check the XML signature."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_exactly_one(_ONE_KIND, *(getattr(self, name) for name in _FIELD_OF_KIND.values()))
        if self.mirrors is not None and not self.url:
            raise ValueError(_MIRRORS[1])
        if (self.url or self.mdq) and not (self.verify or self.allow_unsigned or self.allow_insecure):
            raise ValueError(_DECIDED[1])
        addresses = [self.url or "", self.mdq.base_url if self.mdq else "", *(self.mirrors or [])]
        if self.needs_https and any(address.startswith("http:") for address in addresses):
            raise ValueError(HTTPS_ONLY[1])
        if (self.sql or self.mongodb or self.redis) and not self.secret_ref:
            raise ValueError(_CONNECTION[1])
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind, name in _FIELD_OF_KIND.items() if getattr(self, name) is not None)

    @property
    def needs_https(self) -> bool:
        return bool(self.url or self.mdq) and not (self.verify or self.allow_insecure)

    @cached_property
    def id(self) -> str:
        """Stored in status. Defaults are left out so that a later release can add a field without changing it."""
        # Revoking a key does not make it another source.
        settings = self.model_dump(by_alias=True, exclude_defaults=True, exclude={"verify": {"revoked"}})
        return fingerprint(settings, length=12)

    def references(self) -> set[tuple[str, str]]:
        """The (kind, name) of each ConfigMap, Secret and File that this source reads."""
        signers = [*self.verify.certificates, *self.verify.revoked] if self.verify else []
        pems: list[PemSource] = [
            *signers,
            *([self.ca] if self.ca else []),
            *(self.generate.certificates if self.generate else []),
        ]
        content = self.cas_json or self
        named = [
            ("ConfigMap", content.config_map),
            ("Secret", self.secret_ref),
            *(("ConfigMap", pem.config_map_key_ref) for pem in pems),
            *(("Secret", pem.secret_key_ref) for pem in pems),
        ]
        found = {(kind, reference.name) for kind, reference in named if reference}
        return found | {("File", content.file)} if content.file else found
