"""The library's messages name its keyword arguments, as in `drop=` or `header=True`. Here they become flags."""

import ast
import re
import shlex

OPTION = re.compile(r"`([a-z_]+)=([^`]*)`")
OTHER_NAMES = {"n_agents": "agents", "classify": "model"}


def as_flags(message: str) -> str:
    """``message`` in the command line's terms.

    >>> as_flags("see `skip_lines=`, or give `header=False` or `decimal='comma'`")
    'see --skip-lines, or give --header no or --decimal comma'
    """
    return OPTION.sub(_flag, message)


def _flag(option: re.Match[str]) -> str:
    name, flag = option[1], "--" + OTHER_NAMES.get(option[1], option[1]).replace("_", "-")
    try:
        value = ast.literal_eval(option[2] or "None")
    except (ValueError, SyntaxError):
        return option[0]
    if name == "classify" and value is False:
        return "a regression --model"
    if isinstance(value, dict):
        return " ".join(f"{flag} {shlex.join(map(str, pair))}" for pair in value.items())
    if name == "unmasked":
        return flag
    if isinstance(value, bool):
        value = "yes" if value else "no"
    if isinstance(value, str) and value.startswith("-"):
        return f"{flag}={shlex.quote(value)}"
    return flag if value is None else f"{flag} {shlex.quote(str(value))}"
