"""The steps that a history is made of. Each is the name of a method of `World`, and its arguments."""

from hypothesis import strategies

from tests.simulation.deadlines import SOME_WRITES
from tests.simulation.site import ADMINS, CHAT, COMPUTED_SURNAME, EMAIL, FIRST, MAIL, NAME, SLOTS, STAFF, SURNAME, WIKI

STEPS_IN_A_HISTORY = 30
# After each step, so many seconds pass.
PAUSES = (0, 0.02, 0.5, 1, 1, 4, 4, 4, 12, 12, 50)


def _groups(*names):
    return {"groups": list(names)}


# The values of each field. None removes it. A test fails when a field of the product is missing here.
LOGIN = {
    "allow": [None, None, _groups("staff"), _groups("admins"), _groups("staff", "admins"), _groups("typo"), _groups()],
    "mfa": [None, True, True, False],
    "encrypt": [None, True, False],
    "attributes": [None, [], ["mail"], ["mail", "givenName"], ["mail", "sn"], ["unlisted"]],
    "nameID": [
        None,
        {"format": "persistent"},
        {"format": "emailAddress"},
        {"format": "unspecified", "attribute": "sn"},
    ],
    "roles": [
        None,
        {"attribute": "role", "groups": {"staff": "editor"}},
        {"attribute": "team", "groups": {"staff": "editor", "admins": "boss"}},
        {"attribute": "role", "groups": {"staff": ["editor", "author"]}},
    ],
    "constants": [None, {"plan": "gold"}, {"plan": "gold", "site": "north"}],
    # The last is invalid.
    "rename": [None, None, {"mail": "email"}, {"mail": "x", "sn": "x"}],
    "sign": [None, "Both"],
    "nameFormat": [None, "Basic"],
    "idpInitiated": [None, {"relayState": "/home"}],
}
REGISTRATION = {
    "entityID": [WIKI, CHAT],
    "entityIDPattern": [".+"],
    "sources": [["wiki"], ["mirror"], ["gone"], ["chat", "feed"]],
    "filter": [None, {"exclude": {"entityIDPattern": FIRST}}],
    "refreshInterval": [None, "1m"],
    "maxShrinkPercent": [10],
    "realm": [None, None, "elsewhere"],
    "evaluationOrder": [-1, 1],
    "suspend": [None, True, True],
    "target": [None, {"identityProvider": True}, {"name": "shared"}],
    "login": [None],
    "requireApproval": [None, True, True],
    "displayName": [None, "Wiki", "Staff handbook"],
    "contact": ["team@example.org"],
    # No IdP has that certificate.
    "pinnedIdPCertificates": [None, None, ["0" * 64]],
    "cas": [None, {"name": "Wiki"}],
}
REALM = {
    "product": ["Keycloak", "Keycloak", "CAS"],
    "attributes": [
        [EMAIL, NAME, SURNAME],
        [NAME, SURNAME],
        [EMAIL | {"selfService": False}, NAME],
        [EMAIL, NAME, COMPUTED_SURNAME],
        [EMAIL, NAME, COMPUTED_SURNAME | {"selfService": True}],
    ],
    "groups": [[STAFF, ADMINS], [STAFF], [ADMINS], [STAFF | {"from": "/cloud-admins"}, ADMINS | {"from": "/staff"}]],
    "groupsAttribute": ["isMemberOf"],
    "defaults": [None],
    "mfa": [None, {"casProvider": "mfa-duo"}, {"context": "urn:mfa"}],
    "reservedEntityIDs": [None, None, "https://chat.*"],
    "metadata": [None, {"url": "https://vendors.example.org/gone", "allowUnsigned": True}],
    "entityID": [None],
    "keycloak.url": ["https://login.example.org", "https://sso.example.org"],
    "keycloak.mdqURL": ["https://mdq.example.org"],
    "keycloak.adopt": [None, [WIKI], [WIKI, MAIL]],
    "keycloak.keepMappers": [None, [WIKI]],
    "keycloak.prune": [None, True],
    "keycloak.ownerID": ["default", "production"],
    "requireApproval": [None, True, True],
    "approvals": [None],
    "blocked": [None, None, [{"entityID": WIKI}], [{"entityID": FIRST}], [{"namespace": "apps"}]],
}
# Edits of the realm that must act at once on every login, whatever state it is in.
_DEMANDS = [
    ("groups", [ADMINS]),
    ("groups", [STAFF]),
    ("attributes", [NAME, SURNAME]),
    ("defaults.allow", _groups("admins")),
    ("defaults.mfa", True),
]
_KEYCLOAK_FAULTS = [
    ("refused", "writes", 500),
    ("refused", "writes", 403),
    ("refused", "any", 503),
    ("down", "any"),
    ("hangs", "any"),
    ("lost", "writes"),
    ("crash", "writes"),
    ("late", "writes"),
    ("overdue", "writes"),
    ("ignored", "writes"),
    ("stale", "reads"),
    *(("refused", hits, 400) for hits in SOME_WRITES * 2),
]
_API_FAULTS = [
    *(("refused", "configmaps", status) for status in (403, 500)),
    *((effect, hits) for effect in ("refused", "lost", "late", "overdue") for hits in ("statuses", "configmaps")),
    *((effect, "reads") for effect in ("refused", "late")),
    *(("stale", f"events of {kind}") for kind in ("samlserviceproviders", "samlidentityproviders", "configmaps")),
    ("stale", "watches"),
    ("down", "any"),
]
# Most steps fall on one registration, since it takes several to make a fault.
_SLOTS = ["wiki"] * 5 + ["chat", "chat", "mail", "feed"]


def _of(name, *choices):
    return strategies.tuples(strategies.just(name), *map(strategies.sampled_from, choices))


def _edits(name, table, *before, prefix="", only=None):
    pairs = [(prefix + field, value) for field in only or table for value in table[field]]
    return _of(name, *before, pairs).map(lambda step: (*step[:-1], *step[-1]))


def _faults(name, faults):
    return _of(name, faults, [3, 15, 90], [1, 1000]).map(lambda step: (name, *step[2:], *step[1]))


# Each with how often it is picked. Hypothesis shrinks towards the first.
_BY_PEOPLE = [
    (1, _of("wait")),
    (8, _edits("edit", LOGIN, _SLOTS, prefix="login.", only=("allow", "mfa"))),
    (6, _edits("edit", LOGIN, _SLOTS, prefix="login.")),
    (2, _edits("edit", LOGIN, _SLOTS, prefix="login.", only=("rename",))),
    (4, _edits("edit", REGISTRATION, _SLOTS)),
    (4, _edits("edit_realm", REALM)),
    (4, _edits("edit_realm", REALM, only=("blocked", "groups", "requireApproval"))),
    (4, _of("edit_realm", _DEMANDS).map(lambda step: (step[0], *step[1]))),
    (2, _edits("edit_realm", LOGIN, prefix="defaults.")),
    (2, _edits("edit_realm", LOGIN, prefix="defaults.", only=("mfa", "rename"))),
    (3, _of("approve", _SLOTS)),
    (2, _of("approve_in_git", _SLOTS)),
    (2, _edits("edit", LOGIN, _SLOTS, prefix="login.", only=("attributes", "nameID", "roles"))),
    (3, _of("create", [*_SLOTS, *SLOTS, "failing"])),
    (3, _of("delete", [*_SLOTS, *SLOTS])),
    (2, _of("join_federation", [WIKI, WIKI, CHAT, MAIL], ["acs", "acs", "elsewhere"])),
    (1, _of("delete_realm")),
    (1, _of("slip", _SLOTS, ["allow", "mfa", "encrypt"])),
    (2, _of("hand_over", ["rival", "rival", *SLOTS])),
    (1, _of("free", ["apps", "other", "home"])),
    (2, _of("rename", _SLOTS, [None, None, "gone"])),
    (1, _of("restart")),
]
_AT_VENDORS = [
    (
        8,
        _of("set_vendor", _SLOTS, ["up", "moved", "new key", "signs", "down", "down", "hangs", "unusable", "expiring"]),
    ),
    (2, _of("let_expire", _SLOTS)),
    (2, _of("damage_output", _SLOTS, ["delete", "edit"])),
    (2, _of("restart", [0, 2, 40])),
]
_IN_THE_CLUSTER = [
    (8, _faults("fail_api", _API_FAULTS)),
    (2, _of("set_bound", ["apps", "other"], [None, None, "(", "https://(chat|f1).*"])),
    (2, _of("fail_over")),
    (2, _of("restore_cluster", [False, True])),
    (1, _of("rebuild_from_git")),
    (2, _of("name_this_cluster")),
    (1, _of("start_staging")),
    (1, _of("skew_clock", [0, 3 * 3600])),
    (1, _of("cut_watches")),
    (1, _of("restart_sidecar")),
]
_IN_KEYCLOAK = [
    (12, _faults("fail_keycloak", _KEYCLOAK_FAULTS)),
    (6, _edits("edit_and_revert", LOGIN, _SLOTS, prefix="login.", only=("allow", "mfa", "attributes"))),
    (1, _of("back_up_keycloak")),
    (2, _of("restore_keycloak", [0, 40])),
    (3, _of("meddle", ["open a way", "delete a scope", "widen a client", "disable a client", "add an ACS"])),
    (2, _of("meddle", ["mend"])),
    (2, _of("move_role", ["too", "away", "to all"])),
    (1, _of("make_client_by_hand", [WIKI, WIKI, CHAT, MAIL])),
]
# A history's first steps. They bring about a state that changes what many later steps do.
_APPROVAL = "edit_realm", "requireApproval", True
_OPENINGS = [
    [("wait",)],
    [_APPROVAL],
    [_APPROVAL],
    [_APPROVAL, ("edit", "wiki", "login.allow", None)],
    [("edit", "wiki", "login.rename", LOGIN["rename"][-1])],
    [("edit_realm", "keycloak.prune", True)],
    [("create", "failing")],
    [("create", "rival"), ("edit", "rival", "evaluationOrder", -1)],
    [("edit", "wiki", "login.attributes", ["mail", "sn"]), ("approve", "wiki")],
    [("approve_in_git", "wiki")],
    [("create", "rival"), ("create", "sibling")],
    [("create", "federation")],
    [("create", "federation"), ("join_federation", MAIL, "acs")],
    [("create", "squatter"), ("create", "federation")],
]
_OPENINGS_ON_KEYCLOAK = [
    *_OPENINGS,
    [("edit_realm", "keycloak.keepMappers", [WIKI])],
    [("edit_realm", "attributes", REALM["attributes"][-1]), ("edit", "wiki", "login.attributes", ["mail", "sn"])],
    [("make_client_by_hand", WIKI), ("edit_realm", "keycloak.adopt", [WIKI])],
]
_ON_CAS = [("edit_realm", "mfa", {"casProvider": "mfa-duo"}), ("edit_realm", "product", "CAS")]
_OPENINGS_ON_CAS = [_ON_CAS + each for each in _OPENINGS]


def _histories(openings, trouble):
    steps = [strategy for weight, strategy in _BY_PEOPLE + trouble for _ in range(weight)]
    step = strategies.integers(0, len(steps) - 1).flatmap(steps.__getitem__)
    opening = strategies.sampled_from(openings).map(lambda first: [(each, 1) for each in first])
    pairs = strategies.tuples(step, strategies.sampled_from(PAUSES))
    rest = strategies.lists(pairs, min_size=STEPS_IN_A_HISTORY - 1, max_size=STEPS_IN_A_HISTORY - 1)
    return strategies.builds(list.__add__, opening, rest)


# A history is a list of (step, pause). Most have trouble in one place, since with all at once little is ever calm.
HISTORIES = strategies.one_of(
    *(
        _histories(_OPENINGS_ON_KEYCLOAK, trouble)
        for trouble in ([], _AT_VENDORS, _IN_THE_CLUSTER, _IN_KEYCLOAK, _AT_VENDORS + _IN_THE_CLUSTER + _IN_KEYCLOAK)
    ),
    *(_histories(_OPENINGS_ON_CAS, trouble) for trouble in (_AT_VENDORS, _AT_VENDORS + _IN_THE_CLUSTER)),
)
