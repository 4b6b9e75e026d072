"""The manual's page of tables, made from the published and the measured rows."""

from collections.abc import Iterable
from pathlib import Path
from statistics import fmean

from .rows import TABLES, Line, Row, chosen, published

PAGE = Path(__file__).parents[2] / "docs" / "paper-tables.md"
_SHORTFALL = 0.1  # dB
_HEAD = """# The paper's tables beside ours

`python -m workflows.paper.tables` writes this page from `workflows/paper/measured.csv`.
[The paper's method](paper.md) says how the rows are run, and why some fall short.

In each pair, the first figure is that of Dar, Bruckstein, Elad and Giryes, and the second is ours, with the native
denoiser. A dash is a figure that the paper does not give, or that we have not measured. PSNR and gains are in dB. The
oracle is one pass of the denoiser, at the sigma that scores best against the original.
"""


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def figures_of(row: Row, line: Line) -> dict[str, list[float | None]]:
    """The paper's and ours."""
    sides = row.paper | {"gain": row.gain}, {name: float(line[name]) for name in (*row.paper, "gain") if line.get(name)}
    for side in sides:
        if "oracle_psnr" in side:
            side["oracle_gain"] = side["oracle_psnr"] - side["decoded_psnr"]
    return {name: [side.get(name) for side in sides] for name in sides[0]}


def _pair(values: list[float | None], form: str) -> str:
    return " / ".join("-" if value is None else format(value, form) for value in values)


def usual_line(row: Row, lines: list[Line]) -> Line:
    """It is empty if there is none. Only the QP that an HEVC row chooses gets the oracle's scores."""
    return next((line for line in row.lines_in(lines) if row.table != "hevc" or line["oracle_psnr"]), {})


def summary(lines: list[Line]) -> str:
    rows = []
    for table, (title, _) in TABLES.items():
        figures = [figures_of(row, usual_line(row, lines)) for row in chosen(table)]
        cells = [f"{sum(each['gain'][1] is not None for each in figures)} of {len(figures)}"]
        for name in ("gain", "oracle_gain"):
            pairs = [each[name] for each in figures if None not in each.get(name, [None])]
            cells.append(_pair([fmean(side) for side in zip(*pairs, strict=True)], "+.2f") if pairs else "-")
        rows.append([title, *cells])
    return _table(["table", "rows run", "their mean gain", "the oracle's mean gain"], rows)


def _section(table: str, lines: list[Line]) -> str:
    columns = {
        "decoded_psnr": ("decoded PSNR", ".2f"),
        "oracle_gain": ("oracle's gain", "+.2f"),
        "gain": ("gain", "+.2f"),
        "decoded_ssim": ("decoded SSIM", ".4f"),
        "oracle_ssim": ("oracle's SSIM", ".4f"),
        "ssim": ("SSIM", ".4f"),
    }
    (title, spec), rows = TABLES[table], []
    for row in chosen(table):
        line = usual_line(row, lines)
        figures = figures_of(row, line)
        cells = {"image": row.image, spec.partition(":")[2].partition("=")[0]: row.setting}
        if table == "hevc":
            cells |= {"our QP": line.get("codec", "-").removeprefix("hevc:qp="), "our bpp": line.get("bpp", "-")}
        rows.append(
            cells | {name: _pair(figures[key], form) for key, (name, form) in columns.items() if key in figures}
        )
    return f"## {title}\n\n{_table(rows[0], (row.values() for row in rows))}"


def _listing(title: str, pairs: list[tuple[Row, Line]]) -> str:
    rows = [
        [
            f"`{row}`",
            f"`{line['codec']}`",
            line["denoiser"],
            _pair(figures_of(row, line)["decoded_psnr"], ".2f"),
            _pair(figures_of(row, line)["gain"], "+.2f"),
            line["remark"],
        ]
        for row, line in pairs
    ]
    return f"## {title}\n\n{_table(['row', 'codec', 'denoiser', 'decoded PSNR', 'gain', 'remark'], rows)}"


def page(lines: list[Line]) -> str:
    short, others = [], []
    for row in published():
        for line in (*row.lines_in(lines), *row.lines_in(lines, "bm3d")):
            if line["gain"] and line is not usual_line(row, lines):
                others.append((row, line))
            elif line["gain"] and round(row.gain - float(line["gain"]), 3) > _SHORTFALL:
                short.append((row, line))
    sections = [_section(table, lines) for table in TABLES]
    listings = [
        _listing(f"Rows more than {_SHORTFALL} dB below the paper's gain", short),
        _listing("Rows run with other settings", others),
    ]
    return "\n".join([_HEAD, summary(lines), *sections, *listings])
