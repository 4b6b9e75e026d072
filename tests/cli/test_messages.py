"""What the command says: plain words, one line for each kind of routine note, and advice that works."""

import json
import re
from unittest import mock

from ppsd_dask.geometry import Box
from ppsd_dask.history import examine
from ppsd_dask.history.decision import Verdict
from ppsd_dask.history.detector import Damage
from ppsd_dask.solver.features import Past
from tests.support import photo, write
from workflows.pictures import decoded, saved

JPEG = saved(photo(64, 80), "JPEG", quality=20)
QUICK = "--method", "classic", "--effort", "low", "--workers", 1


def test_a_folder_counts_routine_notes_and_names_each_file_that_matters(ppsd):
    write({f"in/clean{number}.png": saved(photo(64, 80), "PNG") for number in range(5)})
    write({f"in/shot{each}.png": saved(decoded(saved(photo(), "JPEG", quality=each)), "PNG") for each in (20, 30)})
    write({"in/cut1.jpg": JPEG[:-200], "in/cut2.jpg": JPEG[:-300], "in/empty1.jpg": b"", "in/empty2.jpg": b""})
    finished = ppsd("restore", "in", "-o", "out", "--salvage", "--json", *QUICK)
    assert [line.split(": ")[1] for line in finished.err.splitlines()[:-1]] == [
        f"in/{name}" for name in ("cut1.jpg", "cut2.jpg", "empty1.jpg", "empty2.jpg", "clean0.png", "shot20.png")
    ]
    assert "(and 4 more files like it)\n" in finished.err
    assert "was once a JPEG of quality 20 (and 1 more file like it)\n" in finished.err
    assert all(each["messages"] for each in json.loads(finished.out)["files"])


def test_technical_detail_is_for_inspect_and_json(ppsd):
    write({"a.jpg": JPEG[:2] + b"\xff\xec\0\x0aprivate!" + JPEG[2:]})
    finished = ppsd("restore", "a.jpg", "--json", *QUICK)
    assert "a.jpg: left out of the result: private data of a camera or an editor\n" in finished.err
    assert "APP12" in finished.out
    assert "APP12" in ppsd("inspect", "a.jpg", "--method", "classic").out


def test_damage_that_is_seen_and_left_gets_one_line_whose_advice_works(ppsd):
    write({"a.png": saved(decoded(JPEG)[3:, 3:], "PNG")})
    with mock.patch.object(examine, "decide", return_value=Verdict(unproven=Damage(Box(0, 0, 61, 77), Past(20), 2))):
        note, _ = ppsd("restore", "a.png", *QUICK).err.splitlines()
    advice = re.fullmatch(r"ppsd: a.png: left unchanged: it may have been compressed.* try (.*)", note)[1]
    assert '"status": "restored"' in ppsd("restore", "a.png", "--json", *advice.split(), *QUICK).out


def test_a_file_in_place_of_a_command_gets_the_command(ppsd):
    write({"my photo.jpg": JPEG})
    ppsd("my photo.jpg").assert_refused("ppsd restore 'my photo.jpg'", status=2)


def test_a_dataset_is_not_its_own_output(ppsd, tmp_path):
    write({"in/a.jpg": JPEG})
    ppsd("restore", "in", "-o", "in/", "--copy-others").assert_refused("is the dataset itself", status=2)
    assert [each.name for each in (tmp_path / "in").iterdir()] == ["a.jpg"]


def test_submit_does_without_its_two_dashes(ppsd):
    write({"a.jpg": JPEG, "c.yaml": b"type: slurm"})
    submit, command = ("submit", "--cluster", "c.yaml", "--dry-run"), ("restore", "a.jpg", "-o", "b.png")
    assert "-o b.png" in ppsd(*submit, *command).out == ppsd(*submit, "--", *command).out
