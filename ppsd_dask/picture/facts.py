"""What is known about a picture's coding."""

import dataclasses
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False, repr=False)
class CodingFacts(dict[str, Any]):
    """ppsd reads the attributes. To users and to JSON it is a dict of those that are not None."""

    codec: str | None = None
    bpp: float | None = None  # JPEG 2000's rate
    qp: float | None = None  # HEVC
    quality: int | None = None
    q_index: int | None = None  # AV1 and VP8
    tables: str | None = None  # JPEG's: standard or custom
    step: float | None = None  # of the quantiser, on the working scale; 0 if lossless
    wavelet: str | None = None
    subsampling: str | None = None
    given: str | None = None  # the codec that the user named
    hidden_jpeg: bool | None = None  # the facts above are those of a JPEG that the pixels once were
    grid_offset: dict[str, int] | None = None  # of that JPEG's blocks
    earlier_quality: int | None = None  # of an earlier JPEG that is too fine to be undone
    past: list[dict[str, Any]] | None = None  # what was found of earlier damage

    def __post_init__(self) -> None:
        values = ((each.name, getattr(self, each.name)) for each in dataclasses.fields(self))
        self.update((name, value) for name, value in values if value is not None)

    def but(self, **changes: Any) -> "CodingFacts":
        return dataclasses.replace(self, **changes)
