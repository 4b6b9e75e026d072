"""The parsers that we wrote, against known answers and mutated files."""

import random
import struct

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ppsd_dask.codecs import parse_codec
from ppsd_dask.formats import Limits, open_source, webp
from ppsd_dask.formats.jpeg.stream import parse
from ppsd_dask.formats.jpeg2000 import parse_codestream
from ppsd_dask.picture.codings import vp8_index
from ppsd_dask.picture.metadata.iptc import as_text
from ppsd_dask.picture.syntax import box, boxes
from tests.support import photo
from workflows.benchmarks import mutations
from workflows.pictures import saved

PARTS = st.lists(st.tuples(st.binary(min_size=4, max_size=4), st.binary(max_size=30)), max_size=5)
SIDES = st.tuples(st.integers(1, 70), st.integers(1, 70))


@given(PARTS)
def test_boxes_and_chunks_come_back(parts):
    assert [(kind, bytes(body)) for kind, body in boxes(b"".join(box(*each) for each in parts))] == parts
    riff = b"".join(kind + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for kind, body in parts)
    assert list(webp.chunks(riff)) == parts


@given(SIDES, st.booleans(), st.binary(max_size=40))
def test_a_jpeg_streams_size_and_end_are_found(shape, progressive, trailer):
    data = saved(photo(*shape), "JPEG", progressive=progressive, comment=b"\xff\xd9" + trailer)
    stream = parse(data + trailer)
    assert (stream.shape, stream.length, stream.is_progressive) == (shape, len(data), progressive)


@given(SIDES, st.booleans())
def test_a_codestreams_header_is_read(shape, irreversible):
    header = parse_codestream(
        saved(photo(*shape), "JPEG2000", no_jp2=True, irreversible=irreversible, num_resolutions=1)
    )
    assert (header.shape, header.reversible, header.bits) == (shape, not irreversible, (8, 8, 8))


@settings(max_examples=6)
@given(st.integers(10, 51))
def test_video_headers_give_the_encoders_qp(qp):
    assert open_source(parse_codec(f"hevc:qp={qp}").encode(photo(64, 64)), Limits()).info.coding["qp"] == qp


@given(st.integers(5, 95))
def test_a_vp8_header_gives_the_encoders_quantiser(quality):
    frame = webp.first_frame(saved(photo(), "WEBP", quality=quality))[1]
    assert webp.quantiser_index(frame) == pytest.approx(vp8_index(quality), rel=0.3, abs=2)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\ufeff")))
@example("©")
def test_a_comment_in_utf_8_comes_back(text):
    assert as_text(text.encode()) == text


@pytest.mark.parametrize("text", ["© 2020 Müller", "é", "Größe: 3 µm"])
def test_a_comment_in_latin_1_comes_back(text):
    assert as_text(text.encode("latin-1")) == text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("parser", mutations.PARSERS)
def test_mutated_files_are_read_or_clearly_refused(parser):
    files, chance = mutations.samples(parser), random.Random(0)
    assert {mutations.verdict(each) for each in files} == {"read"}
    verdicts = {mutations.verdict(mutations.mutated(chance.choice(files), chance)) for _ in range(60)}
    assert verdicts == {"read", "refused"}
