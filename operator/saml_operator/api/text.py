"""Text files as editors save them."""

import json
import re
import unicodedata

_PLAIN = re.compile(r"[A-Za-z0-9:/._~?=&-]*")
_PASTED = re.compile(r"""["`<>\x00-\x1f\x7f\u201e\u201a\u2026]|^'""")


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, as `json.loads` does. Raises ValueError rather than guess at a code page."""
    try:
        return data.decode(json.detect_encoding(data), errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None


def printable(text: str) -> str:
    """For a terminal, where a vendor's line break or escape sequence could pass for words of ours."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def odd_character_in(text: str) -> str | None:
    """The first that comes from pasting out of a document or a mail: a quote, a bracket, a dash, or one unseen."""
    if _PLAIN.fullmatch(text):
        return None
    for character in text:
        is_odd_kind = not character.isascii() and unicodedata.category(character) in ("Pi", "Pf", "Pd", "Zs", "Zl")
        if is_odd_kind or not character.isprintable() or _PASTED.match(character):
            return named_character(character)
    return None


def named_character(character: str) -> str:
    return f"U+{ord(character):04X} {unicodedata.name(character, '(a control character)')}"


def object_name(text: str, fallback: str) -> str:
    """A name for a Kubernetes object, with room for a suffix."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    return re.sub(r"[^a-z0-9]+", "-", plain)[:52].strip("-") or fallback
