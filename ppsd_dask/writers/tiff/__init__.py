"""TIFF: flat for a photo, and in compressed tiles for slides, maps, stacks and pages."""

TILE = 256  # pixels a side
Tile = tuple[bytes, bytes]  # its pixels and its mask; either may be empty
