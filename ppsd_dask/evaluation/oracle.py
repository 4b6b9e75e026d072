"""The paper's baseline: one pass of the denoiser, at the sigma that the original shows to be best."""

import numpy as np
from scipy import optimize

from ..denoisers import Denoiser, resolve, takes_colour
from .metrics import psnr

_SIGMAS = 0.3, 80.0


def oracle_denoise(original: np.ndarray, decoded: np.ndarray, denoiser: str | Denoiser) -> tuple[np.ndarray, float]:
    """Return the best image that one pass of the denoiser gives, and its sigma. Only a colour denoiser sees RGB."""
    denoise, pixels = resolve(denoiser), decoded.astype(np.float32)
    channels = [pixels] if takes_colour(denoiser) else list(np.moveaxis(np.atleast_3d(pixels), 2, 0))
    best = psnr(original, decoded), decoded, 0.0

    def loss(log_sigma: float) -> float:
        nonlocal best
        sigma = float(np.exp(log_sigma))
        image = np.clip(np.dstack([denoise(each, sigma) for each in channels]), 0, 255).reshape(decoded.shape)
        score = psnr(original, image)
        if score > best[0]:
            best = score, image, sigma
        return -min(score, 200)

    optimize.minimize_scalar(loss, bounds=np.log(_SIGMAS), method="bounded", options={"xatol": 0.1})
    return np.rint(best[1]) if decoded.dtype.kind == "u" else best[1], best[2]
