"""The help is whole and grouped, and its examples can be pasted."""

import re
import shlex

import pytest

from ppsd_dask import cli


def words(text):
    return " ".join(text.split())


def test_no_description_is_cut_off(ppsd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    shown = words(ppsd("--help").out)
    for name, command in cli.ppsd.commands.items():
        assert f"{name} {command.help.splitlines()[0]}" in shown


def test_the_flags_that_most_people_need_come_first(ppsd):
    title, *lines = ppsd("restore", "--help").out.split("\n\n")[3].splitlines()
    flags = re.findall(r"^  (?:-o, )?(--[a-z-]+)", "\n".join(lines), re.MULTILINE)
    assert (title, flags[0], len(flags) < 10) == ("Common options:", "--output", True)


@pytest.mark.parametrize("name", cli.ppsd.commands)
def test_a_commands_help_explains_each_flag_and_has_examples_that_parse(ppsd, name):
    command = cli.ppsd.commands[name]
    assert all(each.help for each in command.params if each.param_type_name == "option")
    examples = re.findall(rf"^ +ppsd {name}\b([^>\n]*)", ppsd(name, "--help").out.split("Examples:")[1], re.MULTILINE)
    assert examples
    for arguments in examples:
        command.make_context(name, shlex.split(arguments, comments=True))


@pytest.mark.parametrize("typed", ["restore ph", "restore a.jpg -o ph", "survey --list ph", "submit --cluster ph"])
def test_the_shell_completes_file_names(ppsd, monkeypatch, typed):
    monkeypatch.setenv("_PPSD_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"ppsd {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert ppsd().out.split() == ["file,ph"]
