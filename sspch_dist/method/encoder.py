"""The description of the pretrained model that made some features."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace

from sspch_dist.typing import JsonObject


@dataclass(frozen=True)
class Encoder:
    kind: str  # "image" or "text"
    name: str  # on Hugging Face, or a folder
    revision: str | None  # the commit there
    digest: str  # of its weights and settings, wherever they are kept
    preprocessing: str  # ours, before the model's own
    prompts: tuple[str, str] | None = None  # before a query and before a document, unless both get the model's default
    pooling: str | None = None  # of a photo's patches, unless it is the model's pooled output or class token
    tokeniser: str | None = None  # a digest of its files that `digest` does not cover

    @classmethod
    def from_json(cls, stored: JsonObject) -> Encoder:
        prompts = stored.get("prompts")
        return replace(cls(**stored), prompts=prompts and tuple(prompts))

    def to_json(self) -> JsonObject:
        stored = {name: value for name, value in asdict(self).items() if value is not None or name == "revision"}
        return stored | ({"prompts": list(self.prompts)} if self.prompts else {})

    @property
    def has_extras(self) -> bool:
        """Whether a store needs the later version of its format to record this."""
        return any((self.prompts, self.pooling, self.tokeniser))

    def has_files_of(self, other: Encoder) -> bool:
        tokenisers = {self.tokeniser, other.tokeniser} - {None}
        return self.digest == other.digest and len(tokenisers) <= 1

    def agrees_with(self, other: Encoder) -> bool:
        """Whether both make the same vectors of documents."""

        def usage(encoder: Encoder) -> tuple[str | None, ...]:
            return encoder.preprocessing, encoder.pooling, (encoder.prompts and encoder.prompts[1]) or None

        return self.has_files_of(other) and usage(self) == usage(other)

    def __str__(self) -> str:
        return f"{self.name} ({(self.revision or self.digest)[:8]})"
