"""Feed mutated files to the parsers that we wrote, under caps on memory and time. Only clear refusals may come out."""

import argparse
import random
import resource
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from ppsd_dask.cli import tune_process
from ppsd_dask.codecs import parse_codec
from ppsd_dask.errors import InputError
from ppsd_dask.formats import Limits, open_source

from ..pictures import drawing, saved

_MEMORY_BYTES, _SECONDS = 3 * 2**30, 20
_FAULTS_OF_OURS = (IndexError, KeyError, TypeError, AttributeError, ZeroDivisionError, MemoryError, RecursionError)


def samples(parser: str) -> list[bytes]:
    image, exif = drawing(1, 64), Image.Exif()
    exif[274], exif[282], exif[283] = 6, 72, 72
    alpha, tags = np.dstack([image, image[..., 0]]), {"exif": exif.tobytes(), "xmp": b"<x:xmpmeta></x:xmpmeta>"}
    moving = {"save_all": True, "append_images": [Image.fromarray(image[::-1])]}
    makers: dict[str, Callable[[], list[bytes]]] = {
        "boxes": lambda: [saved(alpha, "AVIF", **tags), saved(image, "AVIF", **moving), saved(alpha, "HEIF", **tags)],
        "jpeg": lambda: [
            saved(image, "JPEG", comment="x", **tags),
            saved(image, "JPEG", progressive=True),
            saved(image[..., 0], "JPEG", restart_marker_blocks=3),
        ],
        "codestream": lambda: [
            saved(alpha, "JPEG2000", quality_layers=[20]),
            saved(image, "JPEG2000", quality_layers=[20], no_jp2=True, irreversible=True, tile_size=(32, 32)),
        ],
        "video": lambda: [parse_codec("hevc:qp=40").encode(each) for each in (image, image[..., 0])],
        "webp": lambda: [
            saved(alpha, "WEBP", **tags),
            saved(image, "WEBP", **moving),
            saved(image, "WEBP", lossless=True),
        ],
    }
    return makers[parser]()


PARSERS = ("boxes", "jpeg", "codestream", "video", "webp")


def mutated(data: bytes, chance: random.Random) -> bytes:
    edited = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 4, 12])):
        at, length = (
            chance.randrange(1 + min(len(edited), chance.choice([100, 700, 10**6]))),
            chance.choice([1, 1, 2, 4]),
        )
        pieces = chance.randbytes(length), bytes(length), b"\xff" * length, b"\x7f" + b"\xff" * (length - 1)
        if chance.random() < 0.85:
            edited[at : at + length] = chance.choice(pieces)
        else:
            edited[at : at + chance.choice([0, 9, 10**6])] = chance.choice(
                [b"", data[chance.randrange(len(data)) :][:40]]
            )
    return bytes(edited)


def verdict(data: bytes) -> str:
    """Raises whatever is no clear refusal, such as a slip of ours that was blamed on the file."""
    try:
        open_source(data, Limits(max_pixels=1_000_000))
    except InputError as error:
        if "\n" in str(error) or isinstance(error.__cause__, _FAULTS_OF_OURS):
            raise
        return "decoder crashed" if "crashed" in str(error) else "refused"
    return "read"


class _TooSlow(BaseException):
    pass


def _too_slow(*_) -> None:
    raise _TooSlow


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parser", choices=PARSERS)
    options.add_argument("--seconds", type=float, default=600)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--output", type=Path, default=Path("out/mutations"), help="for the files that fail")
    given = options.parse_args()
    tune_process()
    warnings.simplefilter("ignore")
    files, chance, tally = samples(given.parser), random.Random(given.seed), Counter()
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGALRM, _too_slow)
    end = time.monotonic() + given.seconds
    while time.monotonic() < end:
        data = mutated(chance.choice(files), chance)
        signal.alarm(_SECONDS)
        try:
            tally[verdict(data)] += 1
        except (Exception, _TooSlow) as error:
            tally["FAILED"] += 1
            given.output.mkdir(parents=True, exist_ok=True)
            (given.output / f"{given.parser}-{tally['FAILED']}").write_bytes(data)
            place = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
            print(f"{Path(place.filename).name}:{place.lineno} {error.__cause__ or error!r}")
        signal.alarm(0)
    print(given.parser, dict(tally))
    sys.exit(bool(tally["FAILED"]))


if __name__ == "__main__":
    main()
