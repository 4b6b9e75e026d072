"""Show where restoring stops paying once the result is rounded to 8 bits.

The finest steps in formats/recoded_coding.py and formats/wavelet_coding.py are set where the worst gain on these
tuning crops turns negative, with a margin.
"""

from unittest import mock

import numpy as np

from ppsd_dask.cli import tune_process
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.picture import codings as recoded_coding
from ppsd_dask.picture import codings as wavelet_coding

from ..benchmarks.quality import gain
from ..markdown import print_table
from ..pictures import saved
from .crops import varied_crop

SETTINGS = {
    "HEIF": [{"quality": each} for each in (42, 47, 52, 57)],
    "AVIF": [{"quality": each} for each in (70, 77, 84)],
    "WEBP": [{"quality": each} for each in (86, 90, 93, 96)],
    "JPEG2000": [{"quality_layers": [each], "irreversible": True} for each in (9, 6, 4)],
}


def main() -> None:
    tune_process()
    crops, rows = [varied_crop(seed, colour=False) for seed in range(1000, 1024)], []
    with (
        mock.patch.dict(recoded_coding.FINEST_STEPS, dict.fromkeys(recoded_coding.FINEST_STEPS, 0)),
        mock.patch.object(wavelet_coding, "FINEST_EDGE", 1),
    ):
        for kind, options in SETTINGS.items():
            files = [(crop, saved(crop, kind, **option)) for option in options for crop in crops]
            found = [
                (open_source(data, Limits()).info.coding["step"], gain(crop, data, method="classic"))
                for crop, data in files
            ]
            for band in np.array_split(sorted(each for each in found if each[0]), 5):
                rows.append([kind, band[0, 0], band[-1, 0], band[:, 1].mean(), f"{band[:, 1].min():.3f}"])
    print_table(["codec", "from step", "to", "mean gain", "worst"], rows)


if __name__ == "__main__":
    main()
