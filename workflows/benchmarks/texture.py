"""What restoring, with and without --texture, does to the features that other models see, at 224x224.

The texture network was trained against ResNet-18, so other models score it. They come from Hugging Face. Needs the
`train` extra, and `transformers` and `ssimulacra2` from PyPI.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from ssimulacra2 import compute_ssimulacra2
from transformers import Dinov2Model

import ppsd_dask as ppsd
from ppsd_dask.evaluation.metrics import psnr

from ..markdown import print_table
from ..pictures import decoded, saved
from ..training.resnet import ResNet, normalised
from .studies import run_studies

_SIDE = 224


class Models:
    def __init__(self) -> None:
        self.dino = Dinov2Model.from_pretrained("facebook/dinov2-small").eval()
        self.resnet = ResNet("timm/resnet50.a1_in1k", torch.device("cpu"))

    @torch.no_grad()
    def outputs(self, images: list[np.ndarray]) -> tuple[torch.Tensor, torch.Tensor]:
        """Return DINOv2's class tokens, and ResNet-50's log probabilities."""
        batches = torch.tensor(np.array(images, np.float32)).split(8)
        tokens = torch.cat([self.dino(normalised(each)).pooler_output for each in batches])
        return tokens, torch.cat([self.resnet.logits(each).log_softmax(1) for each in batches])

    def distances(self, images: list[np.ndarray], wanted: tuple[torch.Tensor, torch.Tensor]) -> np.ndarray:
        """Return the mean cosine distance of the tokens, and the mean KL divergence of the classes."""
        tokens, classes = self.outputs(images)
        divergence = (wanted[1].exp() * (wanted[1] - classes)).sum(1)
        return np.array([(1 - torch.cosine_similarity(tokens, wanted[0])).mean(), divergence.mean()])


def _ssimulacra2(original: np.ndarray, image: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("original.png", "image.png")]
        for path, pixels in zip(paths, (original, image), strict=True):
            Image.fromarray(pixels).save(path)
        return compute_ssimulacra2(*map(str, paths))


def features(originals: list[np.ndarray]) -> None:
    """Distances are from the original, over those of the decoded JPEG. The other two columns are gains over it."""
    torch.set_num_threads(1)
    small = [np.asarray(ImageOps.fit(Image.fromarray(each), (_SIDE, _SIDE), Image.LANCZOS)) for each in originals]
    models = Models()
    wanted = models.outputs(small)

    def scores(images: list[np.ndarray]) -> np.ndarray:
        fidelity = [(psnr(*each), _ssimulacra2(*each)) for each in zip(small, images, strict=True)]
        return np.concatenate([models.distances(images, wanted), np.mean(fidelity, axis=0)])

    def rows():
        for quality in (10, 30, 75):
            files = [saved(each, "JPEG", quality=quality) for each in small]
            before = scores([decoded(each) for each in files])
            for texture in (0, 1):
                after = scores([ppsd.restore(each, texture=texture).image for each in files])
                yield [quality, texture, *(after[:2] / before[:2]), *(after[2:] - before[2:])]

    print_table(["JPEG quality", "`--texture`", "DINOv2-small", "ResNet-50", "PSNR, dB", "SSIMULACRA 2"], rows())


if __name__ == "__main__":
    run_studies(__doc__, features)
