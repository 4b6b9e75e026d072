"""Decide where a user's network runs, and say so."""

import dataclasses
import logging
import os

from ..clusters import Runner, RunnerOptions, call, usable_cores
from ..errors import SettingsError, printable
from .settings import Settings

_log = logging.getLogger(__name__)


def placed(settings: Settings, where: RunnerOptions) -> Settings:
    """Give a user's network its device. On this machine's threads, its runtime spreads each piece over all of them."""
    if not (network := settings.network):
        return settings
    device, is_here = settings.device, where.cluster is None and where.scheduler is None and where.client is None
    if where.cluster is not None:
        from ..clusters.cluster_file import read_cluster_file

        # Without that key there is a process for each core, and all of them would take the first GPU.
        if not read_cluster_file(name := os.fspath(where.cluster)).gpus:
            if device == "cuda":
                raise SettingsError(f"{printable(name)}: --device cuda needs gpus: N in it")
            device = "cpu"
    network = dataclasses.replace(network, device=device, threads=(where.workers or usable_cores()) if is_here else 1)
    role = "model" if settings.options.model else "denoiser"
    return dataclasses.replace(settings, options=dataclasses.replace(settings.options, **{role: network}))  # type: ignore[arg-type]


def announce(settings: Settings, runner: Runner) -> None:
    """Say what replaces our network, and where it runs. A worker loads it, so that a wrong device stops the run now."""
    if settings.method == "auto" and callable(settings.options.denoiser):
        _log.info("%s replaces our network as well as BM3D", printable(settings.used["denoiser"]))
    if network := settings.network:
        gpu = runner.complete(call(network.gpu_name))
        if settings.device == "auto":
            _log.info("%s runs on %s", printable(network.name), f"the GPU ({gpu})" if gpu else "the CPU")
