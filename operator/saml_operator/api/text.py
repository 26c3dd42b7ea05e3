"""Text files as editors save them."""

import codecs
import re
import unicodedata

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PLAIN = re.compile(r"[A-Za-z0-9:/._~?=&-]*")
_PASTED = re.compile(r"""["`<>\x00-\x1f\x7f\u201e\u201a\u2026]|^'""")


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that the first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    match [byte == 0 for byte in head[:4]]:
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Raises ValueError rather than guess at a code page."""
    try:
        return data.decode(marked_encoding(data) or "utf-8").lstrip("\ufeff")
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
