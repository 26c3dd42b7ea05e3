"""The options of a PostgreSQL or MySQL URL, as libpq, the JDBC drivers and Go's write them."""

from enum import IntEnum

from saml_operator.sources.stores.job import bad_option, is_on


class Tls(IntEnum):
    """Where options disagree, the strongest counts."""

    IF_OFFERED = 0
    ENCRYPT = 1
    CHECK_AUTHORITY = 2
    CHECK_NAME = 3


_MODES = {
    **dict.fromkeys(("disable", "disabled", "allow", "prefer", "preferred"), Tls.IF_OFFERED),
    **dict.fromkeys(("require", "required", "trust", "skip-verify"), Tls.ENCRYPT),
    "verify-ca": Tls.CHECK_AUTHORITY,
    **dict.fromkeys(("verify-full", "verify-identity"), Tls.CHECK_NAME),
}
_MODE_OPTIONS = ("sslmode", "ssl-mode", "ssl_mode", "tls")
_SWITCHES = {
    **dict.fromkeys(("ssl", "usessl", "tls", "ssl_verify_identity", "ssl-verify-server-cert"), Tls.CHECK_NAME),
    **dict.fromkeys(("verifyservercertificate", "ssl_verify_cert"), Tls.CHECK_AUTHORITY),
    "requiressl": Tls.ENCRYPT,
}
# These ask for more than we can give, but for the values listed.
_ONLY = {
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "target_session_attrs": ("any",),
    "sslrootcert": ("system",),
}
_READ = {"user", "password", "currentschema", "options"}
# They tune a client, and change neither what one SELECT reads nor how safely.
_HARMLESS = {
    "allowpublickeyretrieval", "application_name", "applicationname", "autoreconnect", "cacheprepstmts",
    "characterencoding", "charset", "client_encoding", "connect_timeout", "connectiontimezone", "connecttimeout",
    "createdatabaseifnotexist", "keepalives", "logintimeout", "parsetime", "preparethreshold", "prepstmtcachesize",
    "prepstmtcachesqllimit", "readonly", "rewritebatchedinserts", "rewritebatchedstatements", "servertimezone",
    "sockettimeout", "stringtype", "tcpkeepalive", "usejdbccomplianttimezoneshift", "uselegacydatetimecode",
    "useserverprepstmts", "useunicode", "zerodatetimebehavior",
}  # fmt: skip


def tls_asked_for(options: dict[str, str], has_ca: bool, has_client_certificate: bool) -> Tls:
    """Refuses every option that it does not know, since that may be one more way to ask for TLS."""
    asked: dict[str, Tls] = {}
    for name, written in options.items():
        value = written.lower().replace("_", "-")
        if name in _MODE_OPTIONS and value in _MODES:
            asked["mode"] = max(_MODES[value], asked.get("mode", Tls.IF_OFFERED))
        elif name in _SWITCHES:
            asked[name] = _SWITCHES[name] if is_on(options, name) else Tls.IF_OFFERED
        elif name in _MODE_OPTIONS:
            raise bad_option(name, "must be disable, prefer, require, verify-ca or verify-full")
        elif name not in _READ | _HARMLESS and value not in _ONLY.get(name, ()):
            raise bad_option(name)
    # These two only turn TLS on when something else says how far to check it.
    if asked.get("mode") or asked.get("verifyservercertificate") == Tls.IF_OFFERED:
        asked |= {name: min(asked[name], Tls.ENCRYPT) for name in ("ssl", "usessl") if name in asked}
    level = Tls.CHECK_NAME if "sslrootcert" in options else max(asked.values(), default=Tls.IF_OFFERED)
    if (has_ca and asked.get("mode") != Tls.CHECK_AUTHORITY) or (has_client_certificate and level == Tls.IF_OFFERED):
        return Tls.CHECK_NAME
    return level
