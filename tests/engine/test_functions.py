"""Fingerprints of users' functions."""

import logging
import threading
import types

from ppsd_dask.engine.functions import digest_of
from tests.denoisers import networks


def test_a_function_with_a_value_that_cannot_be_read_never_has_the_same_digest(tmp_path):
    session = networks.runtime("onnxruntime").InferenceSession(networks.blur(tmp_path / "a.onnx"))

    def denoise(plane, sigma):
        return session.run(None, {"x": plane[None, None]})[0][0, 0]

    assert digest_of(denoise) != digest_of(denoise)


def test_locks_loggers_and_every_kind_of_method_keep_a_digest_stable():
    def make(gain):
        class Denoiser:
            lock, log = threading.Lock(), logging.getLogger("mine")
            scale = property(lambda self: gain)
            blur = staticmethod(lambda plane: plane)
            create = classmethod(lambda cls: cls())

            def __call__(self, plane, sigma):
                return self.blur(plane) * self.scale

        return Denoiser()

    assert digest_of(make(1)) == digest_of(make(1)) != digest_of(make(2))


def test_a_digest_follows_what_a_function_uses_of_ones_own_module():
    def digest(**values):
        vars(helpers := types.ModuleType("helpers")).update(values, __file__="helpers.py")
        return digest_of(eval("lambda plane, sigma: plane * helpers.GAIN", {"helpers": helpers}))

    assert digest(GAIN=1) == digest(GAIN=1, OTHER=2) != digest(GAIN=2)
