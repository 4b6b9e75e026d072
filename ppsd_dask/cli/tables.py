"""Tables on stdout."""


def print_table(rows: list[list[str]], *, names: int) -> None:
    """The first `names` columns are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        left, right = map(str.ljust, row[:names], widths), map(str.rjust, row[names:], widths[names:])
        print("  ".join([*left, *right]))
