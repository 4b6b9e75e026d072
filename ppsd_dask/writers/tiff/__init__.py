"""TIFF: flat for a photo, and in compressed tiles for slides, maps, stacks and pages."""
