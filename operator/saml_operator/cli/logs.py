"""Log lines, as text or JSON."""

import json
import logging

from saml_operator.api.times import format_instant


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        # kopf attaches pages of its own frames to every API error, and its message already names the error.
        if record.exc_info and not record.name.startswith("kopf"):
            message += f"\n{self.formatException(record.exc_info)}"
        time, about = format_instant(record.created), getattr(record, "registration", None)
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return json.dumps(fields | ({"registration": about} if about else {}))
        # Indented, so that a line break in a tenant's text cannot pass for a line of ours.
        return f"{time} {record.levelname:7} {f'{about}: ' if about else ''}" + "\n    ".join(message.splitlines())


def configure_logging(log_format: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    # Libraries stay at WARNING whatever is asked: below it they log URLs, headers and whole objects.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("saml_operator").setLevel(level.upper())
    logging.captureWarnings(True)
