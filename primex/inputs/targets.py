"""The `target` column. A name is text as it is written, so `007` is not `7`."""

from primex.inputs.cells import inert
from primex.inputs.table import Cells, Reader, Table


def name_reader(table: Table) -> Reader[str]:
    """Empty where a row names no target."""
    column = table.column("target")

    def read(cells: Cells) -> str:
        cell = cells[column.position] if column else ""
        return cell[1:] if cell and inert(cell[1:]) == cell else cell

    return read
