"""How a file was read."""

from dataclasses import dataclass, field


@dataclass
class Report:
    """What the reader found and decided.

    Attributes:
        format: "delimited", "wide", "netflix", "matrix-market", "parquet" or "prepared".
        encoding: of a text file.
        delimiter: of a delimited or wide file; " " stands for any run of blanks.
        header: whether a line of the file names the columns.
        columns: for each of "user", "item", "value" and "time" that was read, the column's name,
            or its position from 0 if it has no name.
        skipped: bad lines left out.
        empty: rows left out because their rating was empty.
        repeated: rows whose (user, item) pair had come before.
        time_problem: why a column that looked like times was not used.
    """

    format: str
    encoding: str | None = None
    delimiter: str | None = None
    header: bool = False
    columns: dict[str, str | int] = field(default_factory=dict)
    skipped: int = 0
    empty: int = 0
    repeated: int = 0
    time_problem: str | None = None

    def name_columns(self, roles: dict[str, int], names: list[str] | None) -> None:
        self.columns = {role: (names and names[n]) or n for role, n in roles.items()}
