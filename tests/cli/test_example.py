from pathlib import Path

FILES = sorted((Path(__file__).parents[2] / "cluster").iterdir())


def test_every_file_is_listed_and_printed(ppsd):
    assert [line.split()[0] for line in ppsd("example").out.splitlines()] == [each.name for each in FILES]
    for each in FILES:
        assert ppsd("example", each.name).out == each.read_text()


def test_no_other_file_is(ppsd):
    ppsd("example", "../pyproject.toml").assert_refused("no such example", "slurm.yaml", status=2)
