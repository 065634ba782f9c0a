"""List what the releases offer. Run as a module with a new release on the path, this adds it to ``offered.json``."""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import torchdual as td
import torchdual.network
from torchdual.optim.local import LocalProblem

RECORD = Path(__file__).with_name("offered.json")
MODULES = {"td": td, "td.paper": td.paper, "network": torchdual.network}
UNEXPORTED = {"LocalProblem": LocalProblem}
"""Classes that a user's code is handed, and never builds."""
PLUMBING = {
    "LocalProblem.begin",
    "network.Network.coded_links",
    "network.Network.count_earlier_sum",
    "network.Network.mix_coded",
    "network.Sites.complete",
    "td.Objective.adopt_moments",
    "td.Objective.centred",
    "td.PeerError.for_peers",
    "td.Schema.encode",
    "td.Schema.sample",
    "td.paper.Constants.need",
}
"""Members that only the package's own parts have a use for. Most take or return a type that is not exported."""


def find(name):
    """The object behind a name of the record, such as ``td.Graph.ring``."""
    first, *rest = name.split(".")
    item = {**MODULES, **UNEXPORTED}[first]
    for part in rest:
        item = getattr(item, part)
    return item


def arguments(item):
    """The names of the arguments that a function or a class takes. Those after a ``*`` must be given by keyword."""
    if not callable(item) or item is td.Status or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    given = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    by_position = [p.name for p in given if p.kind == p.POSITIONAL_OR_KEYWORD]
    by_keyword = [p.name for p in given if p.kind == p.KEYWORD_ONLY]
    return [*by_position, "*", *by_keyword] if by_keyword else by_position


def members(cls):
    """The documented methods and properties that a class defines. An estimator's inherited ones count too."""
    owners = [base for base in cls.__mro__ if base is cls or base.__module__.startswith("torchdual.estimators")]
    return sorted(
        {
            name
            for owner in owners
            for name, member in vars(owner).items()
            if not name.startswith("_")
            and (inspect.isroutine(member) or isinstance(member, property))
            and (member.__doc__ or cls in (torchdual.network.Sites, torchdual.network.Network))
            and not name.endswith("_request")  # scikit-learn adds these
        }
    )


def import_paths(exported):
    """The paths in the API reference. A module there stands for the names in it that are ``exported``."""
    for path in re.findall(r"^::: (\S+)", (Path(td.__file__).parents[1] / "docs/api.md").read_text(), re.MULTILINE):
        yield path
        if inspect.ismodule(module := pkgutil.resolve_name(path)):
            for name, item in vars(module).items():
                if name in exported and getattr(item, "__module__", None) == path:
                    yield f"{path}.{name}"


if __name__ == "__main__":
    from torchdual.cli.arguments import build_parser

    names = [f"{at}.{name}" for at, home in MODULES.items() for name in home.__all__]
    classes = [name for name in [*names, *UNEXPORTED] if inspect.isclass(find(name))]
    methods = [f"{cls}.{member}" for cls in classes for member in members(find(cls))]
    commands = build_parser()._subparsers._group_actions[0].choices
    exported = {name.rpartition(".")[2]: name for name in reversed(names)}
    record = {
        "names": {name: arguments(find(name)) for name in names},
        "members": {name: arguments(find(name)) for name in methods if name not in PLUMBING},
        "paths": {path: exported.get(path.rpartition(".")[2]) for path in import_paths(exported)},
        "flags": {name: [f for f in parser._option_string_actions if f != "-h"] for name, parser in commands.items()},
    }
    earlier = json.loads(RECORD.read_text())
    parts = []
    for title, part in record.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (earlier[title] | part).items()]
        parts.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    RECORD.write_text("{\n" + ",\n".join(parts) + "\n}\n")
