"""The description of the pretrained model that made some features."""

from __future__ import annotations

from dataclasses import asdict, dataclass

from sspch_dist.typing import JsonObject


@dataclass(frozen=True)
class Encoder:
    kind: str  # "image" or "text"
    name: str  # on Hugging Face, or a folder
    revision: str | None  # the commit there
    digest: str  # of its weights and settings, wherever they are kept
    preprocessing: str  # ours, before the model's own

    @classmethod
    def from_json(cls, stored: JsonObject | None) -> Encoder | None:
        return None if stored is None else cls(**stored)

    def to_json(self) -> JsonObject:
        return asdict(self)

    def agrees_with(self, other: Encoder) -> bool:
        return (self.digest, self.preprocessing) == (other.digest, other.preprocessing)

    def __str__(self) -> str:
        return f"{self.name} ({(self.revision or self.digest)[:8]})"
