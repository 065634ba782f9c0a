"""Text from users' files and from peers, made safe to show."""

import math
from collections.abc import Iterable


def printable(text: str) -> str:
    r"""`text` with every character that could steer a terminal or break a line written as its escape.

    >>> print(printable("Zürich\x1b[2J\n"))
    Zürich\x1b[2J\n
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few ``values``, for a message.

    >>> listing(range(100), 3)
    '0, 1, 2 and 97 more'
    """
    words = [str(value) for value in values]
    shown = ", ".join(word if len(word) <= 60 else f"{word[:59]}…" for word in words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most:,} more"


def counted(number: int, noun: str) -> str:
    """``"1 row"``, or ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def interval(middle: float, low: float, high: float, digits: int = 3) -> list[str]:
    """The three numbers, with further digits where fewer would not tell the ends apart.

    >>> interval(1.00401, 1.00363, 1.00439), interval(10.37, 6.241, 17.24)
    (['1.004', '1.0036', '1.0044'], ['10.4', '6.24', '17.2'])
    """
    if 0 < high - low < abs(middle) < math.inf:
        digits = min(12, max(digits, 1 + math.ceil(math.log10(abs(middle) / (high - low)))))
    return [f"{number:.{digits}g}" for number in (middle, low, high)]
