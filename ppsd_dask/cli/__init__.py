"""The ppsd command: parsing, printing, and settings for the whole process, which the library may not make."""

import atexit
import contextlib
import ctypes
import gc
import os
import shlex
import signal
import sys
import warnings
from typing import Any

import click
import cloup

from .. import __version__
from ..errors import PpsdError, SettingsError, printable
from .cluster import example, status, submit
from .evaluate import benchmark, evaluate
from .manual import manual
from .options import examples
from .restore import restore
from .survey import inspect, survey
from .terminal import guarded_output, say, show_library_messages

INTERRUPTED = 130
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's mallopt parameters
_KEPT_BYTES, _LARGEST_ON_HEAP = 2**28, 2**25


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
        _section("Help", manual),
    ],
    epilog=examples("index", "ppsd restore photo.jpg", "ppsd restore photos -o restored", "ppsd restore --help"),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="ppsd")
def ppsd() -> None:
    """Remove compression artifacts from JPEG, JPEG 2000, HEIC, WebP and AVIF images."""


def tune_process() -> None:
    """Set this process's standard streams, thread counts, allocator and warnings as the command needs them."""
    # A file of ours must not take the place of a closed standard stream.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    # --workers counts every thread. Worker processes inherit these.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = "1"
    # Each tile frees and takes the same arrays; handing them back to the kernel each time costs page faults.
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(_KEPT_BYTES))
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(_LARGEST_ON_HEAP))
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # other C libraries lack it
            ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
            ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
    atexit.register(gc.freeze)  # spares the search for garbage at exit
    if not sys.warnoptions:  # libraries warn about odd files, of which users get one line from us
        warnings.simplefilter("ignore")
        os.environ["PYTHONWARNINGS"] = "ignore"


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
        if sys.argv[1:] and sys.argv[1] not in ppsd.commands and os.path.exists(sys.argv[1]):  # noqa: PTH110
            say(f"name a command first, as in: ppsd restore {printable(shlex.quote(sys.argv[1]))}")
        else:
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
