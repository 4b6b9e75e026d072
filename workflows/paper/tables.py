"""Run the rows of the paper's tables that measured.csv lacks, and make the manual's tables from that file.

Each row is kept as soon as it ends, and an interrupted one resumes from its checkpoint.
"""

import argparse
import sys
from pathlib import Path

from PIL import Image

from ppsd_dask import PpsdError
from ppsd_dask.cli import tune_process
from ppsd_dask.clusters import Runner, RunnerOptions
from ppsd_dask.codecs import parse_codec
from ppsd_dask.codecs.base import to_bytes
from ppsd_dask.engine.settings import Settings
from ppsd_dask.evaluation.metrics import Scores
from ppsd_dask.evaluation.oracle import oracle_denoise
from ppsd_dask.evaluation.trial import compress, run_trial

from . import manual
from .rows import COLUMNS, MEASURED, PICTURES, TABLES, VERSION, Line, Row, chosen, read_measured, write_measured


def _cells(prefix: str, scores: Scores) -> Line:
    return {f"{prefix}psnr": f"{scores.psnr:.3f}", f"{prefix}ssim": f"{scores.ssim:.4f}"}


def baselines(row: Row, line: Line) -> Line:
    """The decoded picture and the oracle, which take seconds."""
    original = row.original()
    _, decoded, rate = compress(original, parse_codec(line["codec"]), Settings(method="paper"))
    best, _ = oracle_denoise(original, decoded, line["denoiser"])
    scores = _cells("decoded_", Scores.of(original, decoded)) | _cells("oracle_", Scores.of(original, best))
    return scores | {"bpp": f"{rate:.3f}" if rate else ""}


def restoration(row: Row, line: Line, runner: Runner, folder: Path) -> Line:
    folder.mkdir(parents=True, exist_ok=True)
    settings = Settings.of(method="paper", denoiser=line["denoiser"], scratch=folder)
    trial = run_trial(row.image, row.original(), (parse_codec(line["codec"]),), settings, runner)
    if line["denoiser"] == "native":
        for kind, image in (("decoded", trial.decoded), ("restored", trial.restored)):
            Image.fromarray(to_bytes(image)).save(row.picture(folder, kind))
    ending = {"gain": f"{trial.gain:.3f}", "iterations": str(len(trial.history)), "remark": ""}
    return _cells("", trial.after) | ending


def line_for(row: Row, denoiser: str, lines: list[Line]) -> Line:
    """A new one is added to `lines`. Those with another codec's settings stay beside it."""
    spec = row.spec()
    if found := [line for line in row.lines_in(lines, denoiser) if line["codec"] == spec]:
        return found[0]
    names = {"table": row.table, "image": row.image, "setting": row.setting, "codec": spec, "denoiser": denoiser}
    lines.append(dict.fromkeys(COLUMNS, "") | {"version": VERSION, **names})
    return lines[-1]


def run_rows(rows: list[Row], given: argparse.Namespace) -> None:
    lines = read_measured(given.results)
    work = [(row, line_for(row, given.denoiser, lines)) for row in rows]

    def keep(row: Row, line: Line, cells: Line) -> None:
        line.update(cells)
        write_measured(given.results, [each for each in lines if each["decoded_psnr"] or each["gain"]])
        print(row, line["codec"], *(f"{name}={value}" for name, value in cells.items() if value), flush=True)

    for row, line in work:
        if not line["oracle_psnr"]:
            keep(row, line, baselines(row, line))
    if missing := [(row, line) for row, line in work if (given.again or not line["ssim"]) and not given.baselines]:
        with RunnerOptions(given.workers, given.scheduler, given.cluster).open() as runner:
            for row, line in missing:
                keep(row, line, restoration(row, line, runner, given.folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=chosen, metavar="TABLE[:IMAGE[:SETTING]]", help=", ".join(TABLES))
    parser.add_argument("--denoiser", choices=("native", "bm3d"), default="native")
    parser.add_argument("--results", type=Path, default=MEASURED, help="with another file, the manual is left alone")
    parser.add_argument("--folder", type=Path, default=PICTURES, help="for checkpoints and pictures; all nodes see it")
    parser.add_argument("--again", action="store_true", help="also run the rows that are finished")
    parser.add_argument("--baselines", action="store_true", help="score only the decoded pictures and the oracle")
    parser.add_argument("--print-only", action="store_true", help="run nothing")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    parser.add_argument("--cluster")
    given = parser.parse_args()
    if not all(given.rows):
        parser.error("no row matches")
    tune_process()
    try:
        if not given.print_only:
            run_rows(list(dict.fromkeys(row for each in given.rows or map(chosen, TABLES) for row in each)), given)
    except PpsdError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("interrupted; the same command goes on from here")
    finally:
        if given.results == MEASURED:
            manual.PAGE.write_text(manual.page(read_measured()), encoding="utf-8")
    print(manual.summary(read_measured(given.results)))


if __name__ == "__main__":
    main()
