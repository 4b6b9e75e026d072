"""Write a fitted table into the package, one constant to a line."""

from ppsd_dask.solver.tuning import FOLDER, Table


def save_table(name: str, table: Table) -> None:
    rows = ",\n".join(f'    "{key}": {[float(f"{x:.4g}") for x in row]}' for key, row in table.values.items())
    (FOLDER / f"{name}.json").write_text(f'{{\n  "knots": {table.knots},\n  "values": {{\n{rows}\n  }}\n}}\n')
