"""The MkDocs hook that puts the command's own output into the manual."""

import re
import subprocess
import sys

from ppsd_dask.cli import ppsd


def _printed(language: str, *arguments: str) -> str:
    command = [sys.executable, "-m", "ppsd_dask", *arguments]
    return f"```{language}\n{subprocess.check_output(command, text=True).rstrip()}\n```"


def _help_of_each_command(_: re.Match) -> str:
    sections = [f"## ppsd {name}\n\n{_printed('text', name, '--help')}" for name in ppsd.commands]
    return "\n\n".join([_printed("text", "--help"), *sections])


def on_page_markdown(markdown: str, **_) -> str:
    markdown = re.sub("<!-- help of each command -->", _help_of_each_command, markdown)
    markdown = re.sub(r"<!-- example (\S+) -->", lambda found: _printed("yaml", "example", found[1]), markdown)
    # On the site, the README and its neighbours lie among the other pages.
    markdown = markdown.replace("](docs/", "](")
    return re.sub(r"\]\((?:\.\./)?(CHANGELOG|CONTRIBUTING)\.md", lambda found: f"]({found[1].lower()}.md", markdown)
