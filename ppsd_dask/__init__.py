"""Remove compression artifacts from images by Plug-and-Play ADMM around BM3D.

>>> import ppsd_dask as ppsd
>>> ppsd.restore("photo.jpg").save("photo.png")  # doctest: +SKIP
"""

import lazy_loader

__version__ = "0.2.0"
# The public names are in __init__.pyi. Each is loaded on first use, so that the command starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
