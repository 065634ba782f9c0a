"""A small synthetic table, scikit-learn's preprocessing of any table, and short ways to call torchdual's."""

import json

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from torchdual import read_sites
from torchdual.cli import main


def patients(n_rows=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n_rows),
            "city": rng.choice(["Köln", "São Paulo", "Zürich"], n_rows),
            "income": rng.normal(3000, 2500, n_rows).round(2),
            "smoker": rng.choice(["no", "yes"], n_rows),
        }
    )
    risk = (frame.age - 50) / 10 + (frame.city == "Köln") - frame.income / 3000 + rng.normal(size=n_rows)
    frame["outcome"] = np.where(risk > -0.5, "ill", "well")
    frame.loc[3::11, "income"] = np.nan
    return frame


def preprocessing(frame, scale=False):
    """scikit-learn's way to the same features, column by column, fitted to ``frame``."""

    def step(name):
        if not pd.api.types.is_numeric_dtype(frame[name]):
            return make_pipeline(
                SimpleImputer(strategy="constant", fill_value=""),
                OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            )
        return make_pipeline(SimpleImputer(), *[StandardScaler()] * scale)

    return make_column_transformer(*[(step(name), [name]) for name in frame]).fit(frame)


def read(*paths, target="outcome", **options):
    """The data of ``paths``, one agent each."""
    return read_sites(paths, target=target, n_agents=len(paths), **options)


def dense(X):
    return X.toarray() if sp.issparse(X) else X


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def run(capsys, *words):
    """The exit code, standard output and standard error of a command."""
    code = main([str(word) for word in words])
    return code, *capsys.readouterr()


def report(capsys, *words):
    """The JSON of a command that must succeed."""
    code, out, err = run(capsys, *words, "--json")
    assert code == 0, err
    return json.loads(out)
