"""Pictures coded as one frame of HEVC or AV1."""
