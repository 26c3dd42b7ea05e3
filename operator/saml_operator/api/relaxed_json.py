"""The JSON that CAS reads: Hjson, with comments and optional commas."""

from typing import Any

import hjson

from saml_operator.api.text import decode_text


def load_relaxed_json(data: bytes) -> dict[str, Any]:
    """Raises ValueError with a place, and nothing of the content."""
    text = decode_text(data).replace("\r\n", "\n").replace("\r", "\n")
    try:
        value = hjson.loads(text, object_pairs_hook=dict)
    except hjson.HjsonDecodeError as error:
        raise ValueError(f"it is not JSON or Hjson: see line {error.lineno}, column {error.colno}") from None
    except (ValueError, IndexError, OverflowError, RecursionError):
        raise ValueError("it is not JSON or Hjson") from None
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    return value
