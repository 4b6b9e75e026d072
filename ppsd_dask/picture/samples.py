"""How pixel values are stored, and the part of that range which an image uses."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Samples:
    """How pixel values are stored."""

    dtype: np.dtype
    peak: float  # the value of white
    is_inverted: bool = False  # 0 is white, and `peak` is black

    @classmethod
    def of_bits(cls, bits: int) -> "Samples":
        """Return the samples of that depth. Odd ones are shifted up to fill 8 or 16 bits, as in Pillow and libheif."""
        width = 8 if bits <= 8 else 16
        return cls(np.dtype(f"uint{width}"), (2**bits - 1) * 2.0 ** (width - bits))

    @property
    def bits(self) -> int:
        return round(self.peak).bit_count() if self.dtype.kind == "u" else 8 * self.dtype.itemsize

    @property
    def shift(self) -> int:
        """By how many bits an odd depth was shifted up."""
        return 8 * self.dtype.itemsize - self.bits if self == Samples.of_bits(self.bits) else 0

    @property
    def unshifted(self) -> "Samples":
        return Samples(self.dtype, self.peak / 2**self.shift, self.is_inverted)

    @property
    def fills_its_type(self) -> bool:
        """Whether no value can lie beyond black and white."""
        return self.dtype == np.uint8 or self == Samples.of_bits(self.bits)

    def to_scale(self, values: np.ndarray) -> np.ndarray:
        """Return stored values as float32 on the scale 0..255."""
        scaled = np.multiply(values, 255 / self.peak, dtype=np.float32, order="C")
        return 255 - scaled if self.is_inverted else scaled

    def store(self, values: np.ndarray, out: np.ndarray) -> None:
        """Store values of the scale 0..255 in `out`."""
        values = np.clip(255 - values if self.is_inverted else values, 0, 255)
        if self.peak != 255:
            values = np.multiply(values, self.peak / 255, dtype=np.result_type(self.dtype, np.float32))
        out[...] = values if self.dtype.kind == "f" else np.rint(values, out=values)

    def convert(self, values: np.ndarray, source: "Samples") -> np.ndarray:
        if source == self:
            return values
        out = np.empty(values.shape, self.dtype)
        if source.dtype.kind == "f":
            values = np.nan_to_num(values.clip(0, source.peak))
        self.store(source.to_scale(values), out)
        return out


@dataclass(frozen=True)
class Calibration:
    """What the pixels of a measurement mean, at any depth: the values that black and white stand for."""

    black: float
    white: float
    is_inverted: bool = False  # the file stores white as 0, and its reader has inverted that

    @classmethod
    def of(
        cls, samples: Samples, slope: float = 1, intercept: float = 0, *, is_inverted: bool = False
    ) -> "Calibration":
        """Make one from the slope and intercept that a file gives for its stored numbers."""
        first, last = intercept, intercept + slope * samples.unshifted.peak
        return cls(last, first, is_inverted) if is_inverted else cls(first, last)

    def line(self, samples: Samples) -> tuple[float, float]:
        """Return the slope and intercept that turn such samples into the values meant."""
        first, last = (self.white, self.black) if samples.is_inverted else (self.black, self.white)
        return float(f"{(last - first) / samples.peak:.12g}"), first

    def formula(self, samples: Samples) -> str | None:
        """Return that line in words, or None if such samples are the values meant."""
        slope, intercept = self.line(samples)
        if (slope, intercept) == (1, 0):
            return None
        return f"the value meant is {slope:.12g} x pixel {'-' if intercept < 0 else '+'} {abs(intercept):.12g}"


@dataclass(frozen=True)
class Range:
    """The stored values that stand for 0 and 255 on the scale on which an image is examined and restored."""

    low: float
    high: float

    @property
    def level(self) -> float:
        """One level of the working scale, in stored values."""
        return (self.high - self.low) / 255

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (values >= np.float64(self.low)) & (values <= np.float64(self.high))

    def to_scale(self, values: np.ndarray) -> np.ndarray:
        """Return stored values as float32 on the scale 0..255.

        Values beyond the range are clipped, and NaN becomes 0.
        """
        within = np.fmin(np.fmax(values, np.float64(self.low)), self.high)
        return np.multiply(within - self.low, 1 / self.level).astype(np.float32, order="C")

    def from_scale(self, values: np.ndarray, samples: Samples) -> np.ndarray:
        stored = np.clip(values, 0, 255) * np.float64(self.level) + self.low
        if samples.dtype.kind == "f":
            limits = np.finfo(samples.dtype)
            return np.clip(stored, limits.min, limits.max).astype(samples.dtype)
        whole = np.iinfo(samples.dtype)
        return np.clip(np.rint(stored), whole.min, whole.max >> samples.shift << samples.shift).astype(samples.dtype)


@dataclass(frozen=True)
class Stretch:
    """A window that is restored in a `Range`, and the way back to its stored values."""

    range: Range
    samples: Samples
    pixels: np.ndarray  # (H, W, C), as stored

    def undo(self, channel: np.ndarray, place: tuple[slice, slice, int]) -> np.ndarray:
        """Return a restored channel as stored values. One beyond the range could not be restored, and stays."""
        before = self.pixels[place]
        return np.where(self.range.holds(before), self.range.from_scale(channel, self.samples), before)
