"""The recipe from a file's columns to a model's features, which is saved with the model and replayed on new files."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from torchdual.data import features, limits
from torchdual.data.features import Category, Indexed, Number
from torchdual.data.follow_up import offsets, survival_targets
from torchdual.data.formats.frames import source_of
from torchdual.data.formats.reading import read_table
from torchdual.data.formulas.formula import Formula
from torchdual.data.tables.cells import fold
from torchdual.data.tables.columns import Column
from torchdual.data.tables.header import LABEL, find
from torchdual.data.tables.parsing import parse
from torchdual.data.tables.table import VERSION, Dialect, Findings, Table
from torchdual.data.target import Target
from torchdual.errors import DataWarning as DataWarning
from torchdual.errors import InputError


def warn(messages: Iterable[str]) -> None:
    """Warn at the line that called the caller."""
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)


@dataclass
class Sample:
    """A file of new rows, encoded."""

    X: Any
    labelled: np.ndarray
    """Which rows have a target."""
    y: np.ndarray
    """The targets of those rows."""
    notes: list[str]
    warnings: list[str]
    offsets: np.ndarray | None = None
    """Of all rows, if the model was trained with a column of offsets and the file has it."""


@dataclass
class Schema:
    """How the columns of a file become a model's features and target."""

    columns: list[str]
    """All columns of the training files in order, by which a file without a header is matched."""
    target: Target
    features: list[Number | Category] | Indexed
    missing: list[str]
    """The user's further spellings of a missing value."""
    same: dict[str, str] = field(default_factory=dict)
    """From a spelling to the one that replaces it."""
    index_base: int | str | None = None
    version: int = VERSION
    """Format 1 compared values in a narrower form, and read some types otherwise. Its models still do."""
    offset: str | None = None
    """The column of offsets."""
    event: str | None = None
    """For survival times, the column that says which are events."""
    event_value: str | None = None
    """The folded value of that column that means an event, unless it holds 1 and 0."""
    entry: str | None = None
    """The column of the times after which rows are at risk."""
    exposure: str | None = None
    """The column whose logarithm is added to the offsets."""
    formula: Formula | None = None
    """If there is one, ``features`` are the columns from which it computes the model's."""

    @property
    def feature_names(self) -> list[str] | None:
        """What each coefficient stands for; None for LIBSVM files."""
        if self.formula is not None:
            return list(self.formula.labels)
        return None if isinstance(self.features, Indexed) else [name for f in self.features for name in f.labels]

    def encode(self, columns: Mapping[str, Column], findings: Findings, order: np.ndarray | None = None) -> Any:
        """The features of the rows that ``columns`` hold, in their own ``order`` or this one."""
        if isinstance(self.features, Indexed):
            labels = columns[self.target.name]
            X = self.features.encode(labels.sparse, labels.table, findings)
        elif self.formula is not None:
            X = self.formula.encode(self.features, columns, findings)
        else:
            return features.encode(self.features, columns, findings, order)
        return X if order is None else X[order]

    def transform(self, path: Any, **dialect: Any) -> Any:
        """The features of a new file's rows, for a model's ``predict``. The arguments are those of ``read``."""
        sample = self.sample(source_of(path), Dialect.of(**dialect))
        warn(sample.warnings)
        return sample.X

    def read(self, path: Any, **dialect: Any) -> Sample:
        """Encode a new file or data frame, with any targets. It needs the columns that give features, in any order.

        How the file is written is inferred, unless these keyword arguments say it:

        - ``encoding``: such as ``"cp1250"``.
        - ``separator``: one character, or ``"space"`` for any run of spaces and tabs.
        - ``decimal``: ``"point"`` or ``"comma"``.
        - ``header``: whether the first row names the columns.
        - ``skip_lines``: the numbers of lines to ignore, from 1.
        - ``missing``: further spellings of a missing value.
        - ``same``: a mapping from spellings to those that replace them, such as ``{"Y": "Yes"}``.
        - ``sheet``: the name of a workbook's sheet.
        - ``index_base``: where a LIBSVM file starts to count: 0, 1, or ``"each"`` for 0 only if that index occurs.
        """
        sample = self.sample(source_of(path), Dialect.of(**dialect))
        warn(sample.warnings)
        return sample

    def sample(self, path: str, dialect: Dialect) -> Sample:
        """``read``, with the warnings returned only."""
        dialect = replace(
            dialect,
            missing=(*dialect.missing, *self.missing),
            same={**self.same, **dialect.same},
            index_base=self.index_base if dialect.index_base is None else dialect.index_base,
            version=self.version,
        )
        table = read_table(path, dialect, self.columns, libsvm=isinstance(self.features, Indexed))
        columns, findings = parse(table, self._places(table), dialect, self.target.name), Findings()
        limits.require_room_to_encode(len(table), len(columns), path)
        X, labelled, y = self.encode(columns, findings), np.zeros(len(table), bool), np.empty(0)
        if target := columns.get(self.target.name):
            follow_up = [name for name in (self.event, self.entry) if name is not None]
            labelled = target.present & all(name in columns for name in follow_up)
            for name in columns.keys() & follow_up:
                labelled &= columns[name].present
            labels = target[labelled]
            y, doubt = self.target.encode(labels), self.target.doubt(labels)
            findings.warnings += [doubt] if doubt else []
            if self.event is not None and labelled.any():
                entry = None if self.entry is None else columns[self.entry][labelled]
                y = survival_targets(labels, columns[self.event][labelled], entry, self.event_value)
        shifts = offsets(columns, self.offset, self.exposure)
        for shift, default in ((self.offset, "offset is taken as 0"), (self.exposure, "exposure is taken as 1")):
            if shift is not None and shift not in columns:
                findings.warnings.append(f"it has no column {shift!r}, so every {default}")
        notes, doubts = ([f"{path}: {line}" for line in lines] for lines in (findings.notes, findings.warnings))
        return Sample(X, labelled, y, [table.describe(), *notes], doubts, shifts)

    def _places(self, table: Table) -> dict[str, int]:
        if isinstance(self.features, Indexed) != (table.sparse is not None):
            kinds = ("a table", "LIBSVM files") if table.sparse is None else ("a LIBSVM file", "tables")
            raise InputError(f"{table.path} is {kinds[0]}, but the model was trained on {kinds[1]}")
        names = [] if isinstance(self.features, Indexed) else [feature.name for feature in self.features]
        present = {fold(name) for name in table.names or self.columns}
        others = self.offset, self.exposure, self.event, self.entry
        names += [name for name in others if name is not None and fold(name) in present]
        return find(table, self.columns, self.target.name, [self.target.name, *names])

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of_model(cls, model: Any, path: str = "the model") -> "Schema":
        """The schema that a model was saved with.

        Without one, it takes a table with the names of the model's features if it has any, and else a LIBSVM file.
        """
        metadata = getattr(model, "metadata_", None)
        if isinstance(metadata, dict) and "schema" in metadata:
            return cls.from_json(metadata["schema"], path)
        classes = model.classes_.tolist() if hasattr(model, "classes_") else None
        if not hasattr(model, "feature_names_in_"):
            return cls([LABEL], Target(LABEL, classes), Indexed(1, model.n_features_in_), [])
        names = np.asarray(model.feature_names_in_).tolist()
        return cls(names, Target("", classes), [Number(name) for name in names], [])

    @classmethod
    def from_json(cls, saved: Any, path: str) -> "Schema":
        """The schema that ``to_json`` wrote into the model at ``path``."""
        try:
            if saved["version"] > VERSION:
                raise InputError(
                    f"{path} has a schema of format {saved['version']}, newer than this torchdual reads ({VERSION}): "
                    "upgrade it"
                )
            found = saved["features"]
            schema = cls(
                saved["columns"],
                Target(**saved["target"]),
                Indexed(**found)
                if isinstance(found, dict)
                else [Category(**item) if "categories" in item else Number(**item) for item in found],
                saved["missing"],
                saved.get("same", {}),
                saved.get("index_base"),
                saved["version"],
                **{name: saved.get(name) for name in ("offset", "event", "event_value", "entry", "exposure")},
            )
            if saved.get("formula") is not None:
                schema.formula = Formula.from_json(saved["formula"], schema.features, path)
            return schema
        except (KeyError, TypeError) as error:
            raise InputError(f"the schema in {path} was not written by torchdual train: {error!r}") from None
