"""How large a document may be."""

from dataclasses import dataclass

from saml_operator.api.failure import Failure, Reason

# The most that leaves room in a ConfigMap for the key and the validity attributes.
LARGEST_ENTITY = 999_000


@dataclass(frozen=True, slots=True)
class Limits:
    document_size: int = 256 * 1000 * 1000
    entity_size: int = LARGEST_ENTITY
    entities: int = 200_000
    depth: int = 64

    def too_large(self) -> Failure:
        return Failure(
            Reason.LIMIT_EXCEEDED,
            f"it is larger than {self.document_size:,} bytes; if that is expected, raise --max-document-size",
        )

    def too_deep(self) -> Failure:
        return Failure(Reason.LIMIT_EXCEEDED, f"its elements are nested deeper than --max-depth ({self.depth})")

    def too_many(self) -> Failure:
        return Failure(
            Reason.LIMIT_EXCEEDED,
            f"it holds more than {self.entities:,} entities; if that is expected, raise --max-entities",
        )
