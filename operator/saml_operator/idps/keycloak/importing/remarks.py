"""What could not be carried over of one client, and what follows from that."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    may_adopt: bool = True
    may_publish: bool = True

    def note(self, text: str) -> None:
        self.notes.append(text)

    def would_lose(self, text: str) -> None:
        """Notes something that the application may need. Its client stays as it is until a person has looked."""
        self.may_adopt = False
        self.note(text)

    def would_widen(self, text: str) -> None:
        """Notes that more people could get in. It is not even published, since that could make a client elsewhere."""
        self.may_publish = False
        self.would_lose(text)

    def all(self) -> list[str]:
        if self.may_adopt:
            return self.notes
        if self.may_publish:
            return [*self.notes, "so it is not in keycloak.adopt, and its client stays as it is; add it there to go on"]
        return [*self.notes, "so it is suspended and not in keycloak.adopt, and its client stays as it is"]
