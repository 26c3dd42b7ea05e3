"""The table of what each field of a login does. All comparing and narrowing of logins comes from it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from saml_operator.api.login import Allow, IdpInitiated, Login, NameId, Roles
from saml_operator.api.status import GrantedLogin


class Effect(Enum):
    # It tells the application something about a user.
    RELEASES = auto()
    # It keeps someone out, or keeps an assertion secret.
    PROTECTS = auto()
    # It changes only the form of a login, so no value is stricter than another.
    SHAPES = auto()


@dataclass(frozen=True)
class Field:
    """One row of the table."""

    name: str
    effect: Effect
    # Equal for two logins that mean the same by this field.
    meaning: Callable[[Login], object]
    # The value that asks for exactly what a granted login has.
    read_back: Callable[[GrantedLogin], object]
    # The first login's value, less all that the second gives up.
    stricter: Callable[[Login, Login], object] | None = None
    # The stricter value can stop every login, so it waits like any other change.
    waits: bool = False
    # The other fields of a granted login that go with it.
    companions: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """Its name in a manifest."""
        return Login.model_fields[self.name].alias or self.name

    @property
    def keeps_people_out(self) -> bool:
        return self.effect is Effect.PROTECTS and not self.waits

    def gives_more(self, login: Login, limit: Login) -> bool:
        """Whether `login` releases more or protects less by this field than `limit` does."""
        if self.stricter is None:
            return False
        tightened = login.model_copy(update={self.name: self.stricter(login, limit)})
        return self.meaning(tightened) != self.meaning(login)


def _fewer_attributes(old: Login, new: Login) -> list[str] | None:
    return old.attributes and [name for name in old.attributes if name in (new.attributes or ())]


def _less_telling_name_id(old: Login, new: Login) -> NameId | None:
    """Keeps the old NameID while its attribute is still released. Otherwise gives an opaque one."""
    old_attribute = old.name_id and old.name_id.released
    new_attribute = new.name_id and new.name_id.released
    if old_attribute in (None, new_attribute, *(new.attributes or ())):
        return old.name_id
    return NameId.model_validate({"format": "transient"}) if new_attribute else new.name_id


def _fewer_roles(old: Login, new: Login) -> Roles | None:
    """Keeps a group's values that both have. Where all are others, that is a change which waits."""
    if old.roles is None:
        return None
    named = new.roles.values if new.roles else {}
    kept = {name: set(each) & set(named[name]) or each for name, each in old.roles.values.items() if name in named}
    return Roles.of(old.roles.attribute, kept)


def _fewer_constants(old: Login, new: Login) -> dict[str, str]:
    return {name: value for name, value in (old.constants or {}).items() if name in (new.constants or {})}


def _fewer_people(old: Login, new: Login) -> Allow | None:
    if old.allow is None or new.allow is None:
        return old.allow or new.allow
    return Allow.model_construct(groups=[name for name in new.allow.groups if name in old.allow.groups])


def _allow_of(granted: GrantedLogin) -> Allow | None:
    if granted.allow is None:
        return None
    return Allow.model_construct(groups=[group.name for group in granted.allow.groups])


def _name_id_of(granted: GrantedLogin) -> NameId | None:
    if granted.name_id is None:
        return None
    return NameId.model_construct(format=granted.name_id.format, attribute=granted.name_id.attribute)


FIELDS = (
    Field(
        "attributes",
        Effect.RELEASES,
        meaning=lambda login: set(login.attributes or ()),
        read_back=lambda granted: granted.attributes and [each.name for each in granted.attributes],
        stricter=_fewer_attributes,
    ),
    Field(
        "name_id",
        Effect.RELEASES,
        meaning=lambda login: login.name_id and login.name_id.to_json(),
        read_back=_name_id_of,
        stricter=_less_telling_name_id,
    ),
    Field(
        "roles",
        Effect.RELEASES,
        meaning=lambda login: login.roles.in_one_form.to_json() if login.roles and login.roles.groups else None,
        read_back=lambda granted: granted.roles and granted.roles.as_asked(),
        stricter=_fewer_roles,
    ),
    Field(
        "constants",
        Effect.RELEASES,
        meaning=lambda login: login.constants or None,
        read_back=lambda granted: granted.constants,
        stricter=_fewer_constants,
    ),
    Field(
        "allow",
        Effect.PROTECTS,
        meaning=lambda login: login.allow and set(login.allow.groups),
        read_back=_allow_of,
        stricter=_fewer_people,
        companions=("groups_attribute",),
    ),
    Field(
        "mfa",
        Effect.PROTECTS,
        meaning=lambda login: bool(login.mfa),
        read_back=lambda granted: granted.mfa,
        stricter=lambda old, new: new.mfa or old.mfa,
        companions=("mfa_context", "mfa_provider"),
    ),
    Field(
        "encrypt",
        Effect.PROTECTS,
        meaning=lambda login: login.encrypt,
        read_back=lambda granted: granted.encrypt,
        stricter=lambda old, new: new.encrypt or old.encrypt,
        waits=True,
    ),
    Field(
        "rename",
        Effect.SHAPES,
        meaning=lambda login: {
            name: to for name, to in (login.rename or {}).items() if name in (login.attributes or ())
        },
        read_back=lambda granted: {each.name: each.rename for each in granted.attributes or () if each.rename},
    ),
    Field("sign", Effect.SHAPES, meaning=lambda login: login.sign, read_back=lambda granted: granted.sign),
    Field(
        "name_format",
        Effect.SHAPES,
        meaning=lambda login: login.name_format,
        read_back=lambda granted: granted.name_format,
    ),
    Field(
        "idp_initiated",
        Effect.SHAPES,
        meaning=lambda login: login.idp_initiated and login.idp_initiated.to_json(),
        read_back=lambda granted: (
            granted.idp_initiated and IdpInitiated.model_validate(granted.idp_initiated.to_json())
        ),
    ),
)
_NO_LOGIN = Login()


def as_login(granted: GrantedLogin | None) -> Login:
    """The login that asks for exactly what was granted."""
    if granted is None:
        return _NO_LOGIN
    return _NO_LOGIN.model_copy(update={field.name: field.read_back(granted) for field in FIELDS})


def gaps(login: Login, limit: Login) -> list[Field]:
    """The fields by which `login` releases more or protects less than `limit` does."""
    return [field for field in FIELDS if field.gives_more(login, limit)]


def exceeds(login: Login, limit: Login) -> bool:
    """Whether `login` has a gap that may not wait."""
    return any(not field.waits for field in gaps(login, limit))


def narrowed(old: Login | None, new: Login | None, defaults: Login | None) -> Login | None:
    """The old login, with each change of the new one that reduces access and may not wait."""
    before = _with_defaults(old, defaults)
    after = _with_defaults(new, defaults)
    changes = {
        field.name: field.stricter(before, after) for field in gaps(before, after) if field.stricter and not field.waits
    }
    return (old or _NO_LOGIN).model_copy(update=changes) if changes else old


def mean_the_same(one: Login | None, other: Login | None, defaults: Login | None) -> bool:
    first = _with_defaults(one, defaults)
    second = _with_defaults(other, defaults)
    return all(field.meaning(first) == field.meaning(second) for field in FIELDS)


def _with_defaults(login: Login | None, defaults: Login | None) -> Login:
    return (login or _NO_LOGIN).over(defaults)
