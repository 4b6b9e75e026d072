import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask.geometry import Box, Grid, as_stored, count_tiles, stored_box, tiles, upright

sides = st.integers(1, 40)


@given(sides, sides, st.integers(3, 20), st.integers(1, 8))
def test_upright_tiles_cover_the_stored_picture_once(height, width, side, orientation):
    stored = np.arange(height * width).reshape(height, width)
    shown, boxes = upright(stored, orientation), list(tiles(upright(stored, orientation).shape, side))
    assert len(boxes) == count_tiles(stored.shape, side)
    assert sorted(np.concatenate([shown[box.slices].ravel() for box in boxes])) == list(range(stored.size))
    for box in boxes:
        np.testing.assert_array_equal(
            upright(stored[stored_box(box, stored.shape, orientation).slices], orientation), shown[box.slices]
        )
    np.testing.assert_array_equal(as_stored(shown, orientation), stored)


@given(sides, sides, st.integers(0, 20), sides, sides)
def test_a_grown_box_is_the_least_on_the_grid_that_holds_the_halo(start, length, margin, size, offset):
    grown = Box(start, start, start + length, start + length).grown(margin, Grid((size, size), (offset, offset)))
    assert all((edge - offset) % size == 0 for edge in grown)
    assert 0 <= start - margin - grown.top < size
    assert 0 <= grown.right - (start + length + margin) < size
