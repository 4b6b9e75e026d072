"""The ppsd command: parsing and printing only."""

import signal
import sys
from typing import Any

import click
import cloup

from .. import __version__
from ..errors import PpsdError, SettingsError
from .cluster import example, status, submit
from .evaluate import benchmark, evaluate
from .options import examples
from .process import tune_process
from .restore import restore
from .survey import inspect, survey
from .terminal import guarded_output, say, show_library_messages

INTERRUPTED = 130


def _section(title: str, *commands: click.Command) -> cloup.Section:
    """Return a group of commands, each with the whole first line of its help, which click would cut off."""
    for command in commands:
        command.short_help = (command.help or "").partition("\n")[0]
    return cloup.Section(title, list(commands))


@cloup.group(
    sections=[
        _section("Restoring", restore, inspect, survey),
        _section("Clusters and long runs", example, submit, status),
        _section("Measuring", evaluate, benchmark),
    ],
    epilog=examples("index", "ppsd restore photo.jpg", "ppsd restore photos -o restored", "ppsd restore --help"),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="ppsd")
def ppsd() -> None:
    """Remove compression artifacts from JPEG, JPEG 2000, HEIC, WebP and AVIF images."""


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def main() -> None:
    """Run the command. Its exit status is 0 when done, 1 if some input failed, and 2 for a wrong call."""
    tune_process()
    show_library_messages()
    signal.signal(signal.SIGTERM, _interrupt)  # SLURM's notice at the walltime; jobs are cancelled as on Ctrl-C
    try:
        with guarded_output():
            code = ppsd.main(prog_name="ppsd", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        code = 2
    except click.ClickException as error:
        say(" ".join(error.format_message().split()))
        code = 2
    except click.Abort:
        keeps_nothing = sys.argv[1:2] in (["survey"], ["inspect"])
        say("interrupted" if keeps_nothing else "interrupted; the same command goes on from here")
        code = INTERRUPTED
    except PpsdError as error:
        say(str(error))
        code = 2 if isinstance(error, SettingsError) else 1
    sys.exit(code or 0)
