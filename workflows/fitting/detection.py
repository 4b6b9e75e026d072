"""How the detector's mean log odds fall for clean, once-coded and damaged pictures, to set history/damage.py by."""

import numpy as np

from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.history.damage import damage_map, find_damage, setting_for
from ppsd_dask.history.view import View
from ppsd_dask.picture.geometry import Box
from ppsd_dask.readers import Limits, open_source

from ..chains import CHAINS, after_chain
from ..clean import clean_pictures
from ..data import image_paths, read_image
from ..markdown import print_table
from ..pictures import saved


def _files():
    colour = [read_image(path, "RGB") for path in image_paths("tune/colour") + image_paths("train/cid22")[::8]]
    for kind, image in clean_pictures(colour + [read_image(path) for path in image_paths("tune/gray")[::25]], 800, 1):
        yield f"clean: {kind}", saved(image, "PNG", compress_level=0)
    for photo in (each[:512, :512] for each in colour[::2]):
        for kind, quality in (("JPEG", 15), ("JPEG", 40), ("JPEG", 75), ("JPEG", 90), ("WEBP", 25), ("AVIF", 25)):
            yield f"coded once: {kind} {quality}", saved(photo, kind, quality=quality)
        yield from ((name, after_chain(chain, photo)[1]) for name, chain in CHAINS.items())


def main() -> None:
    weights, groups = WeightFiles.find(), {}
    for name, data in _files():
        view = View(open_source(data, Limits()))
        setting = setting_for(view)
        odds = damage_map(view, Box.around(view.shape), setting, weights)[0].mean()
        groups.setdefault(name, []).append((odds, bool(find_damage(view, setting, weights, [], may_map=True))))
    rows = [
        [
            name,
            f"{sum(found for _, found in each)} of {len(each)}",
            *np.percentile([odds for odds, _ in each], (0, 10, 50, 90, 100)),
        ]
        for name, each in groups.items()
    ]
    print_table(["", "found", "least", "10%", "median", "90%", "most"], rows)


if __name__ == "__main__":
    main()
