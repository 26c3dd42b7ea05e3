"""What could not be carried over of one client, and what follows from that."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    # What no login can say, and keepMappers leaves as it is.
    kept: list[str] = field(default_factory=list)
    may_adopt: bool = True
    may_publish: bool = True

    def hold_back(self, text: str) -> None:
        """Notes something that the application may need. Its client stays as it is until a person has looked."""
        self.may_adopt = False
        self.notes.append(text)

    def suspend(self, text: str) -> None:
        """Notes what a person must finish. It is not even published, since that could make a client elsewhere."""
        self.may_publish = False
        self.hold_back(text)

    def all(self) -> list[str]:
        kept = [f"it is in keycloak.keepMappers, since no login can say {'; '.join(self.kept)}"] if self.kept else []
        if self.may_adopt:
            return [*kept, *self.notes]
        state = "not" if self.may_publish else "suspended and not"
        return [
            *kept,
            *self.notes,
            f"so it is {state} in keycloak.adopt, and its client stays as it is until you add it",
        ]
