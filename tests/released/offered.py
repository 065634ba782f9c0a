"""List what a release offers. Run with that release on the path, this writes ``offered.json``."""

import inspect
import json
from pathlib import Path

import torchdual as td
import torchdual.network

RECORD = Path(__file__).with_name("offered.json")
MODULES = {"td": td, "td.paper": td.paper, "network": torchdual.network}


def arguments(item):
    """The names of the arguments that a function or a class takes."""
    if not callable(item) or item is td.Status or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    return [p.name for p in inspect.signature(item).parameters.values() if p.kind != p.VAR_KEYWORD]


if __name__ == "__main__":
    from torchdual.cli.arguments import build_parser

    names = {f"{at}.{name}": arguments(getattr(home, name)) for at, home in MODULES.items() for name in home.__all__}
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {name: [f for f in parser._option_string_actions if f != "-h"] for name, parser in commands.items()}
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in {**names, **flags}.items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
