"""What a site will not take part in, whatever the others ask."""

from collections.abc import Iterable
from dataclasses import dataclass

from torchdual.errors import InputError
from torchdual.text import listing


@dataclass(frozen=True)
class Guards:
    """A site's own limits. They are never sent, so no other site can loosen them. By default there are none."""

    min_rows: int = 0
    min_category_rows: int = 0
    """The rows that a category or class must have here before this site names it."""
    columns: tuple[str, ...] | None = None
    """The only columns that may be used."""

    def admit_rows(self, count: int) -> None:
        if count < self.min_rows:
            raise InputError(
                f"this site would train on {count} rows, and its own guard `min_rows=` asks for {self.min_rows}"
            )

    def allows(self, column: object) -> bool:
        return self.columns is None or str(column).strip().casefold() in {n.strip().casefold() for n in self.columns}

    def refuse_unnamed(self) -> None:
        raise InputError("this site's guard `allow_columns=` needs columns with names, and these have none")

    def admit_columns(self, names: Iterable[object] | None) -> None:
        if barred := [repr(name) for name in names or () if not self.allows(name)]:
            raise InputError(
                f"the run would use {listing(barred)}, which this site's guard `allow_columns=` does not list"
            )
