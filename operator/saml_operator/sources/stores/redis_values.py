"""The forms that a Redis value takes. Java's serialisation is read as data: no class is loaded and nothing runs."""

import logging

import javaobj.v2
import lz4.block
import lz4.frame

from saml_operator.api.relaxed_json import load_relaxed_json

_JAVA = b"\xac\xed\x00\x05"
_LZ4_FRAME = b"\x04\x22\x4d\x18"
# An LZ4 block cannot grow by more than this.
_MAX_LZ4_RATIO = 255

logging.getLogger("javaobj").disabled = True


def decode_value(stored: bytes, max_size: int) -> tuple[object, object]:
    """The document's value and signature. Raises ValueError."""
    data = _decompress(stored, max_size)
    if data.startswith(_JAVA):
        fields = _java_fields(data)
    elif data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        fields = load_relaxed_json(data)
    else:
        return data, None
    if not fields.get("value"):
        raise ValueError("the stored object has no value field")
    return fields["value"], fields.get("signature")


def _decompress(stored: bytes, max_size: int) -> bytes:
    size = int.from_bytes(stored[:4], "big")
    try:
        if stored.startswith(_LZ4_FRAME):
            return bytes(lz4.frame.LZ4FrameDecompressor().decompress(stored, max_length=max_size))
        # CAS's framing: the original length, then one block.
        if 0 < size <= min(max_size, _MAX_LZ4_RATIO * len(stored)):
            return bytes(lz4.block.decompress(stored[4:], uncompressed_size=size))
    except (lz4.block.LZ4BlockError, RuntimeError):
        # UTF-16 XML begins as a length of just under 4 MB does.
        if stored.startswith(b"\0<"):
            return stored
        raise ValueError("the value looks like LZ4 but does not decompress") from None
    return stored


def _java_fields(data: bytes) -> dict[str, object]:
    try:
        loaded = javaobj.v2.loads(data)
        if isinstance(loaded, javaobj.v2.beans.JavaString):
            return {"value": loaded.value}
        return {
            field.name: value.value
            for fields in loaded.field_data.values()
            for field, value in fields.items()
            if isinstance(value, javaobj.v2.beans.JavaString)
        }
    except Exception:
        raise ValueError("the value is not a readable Java SamlMetadataDocument") from None
