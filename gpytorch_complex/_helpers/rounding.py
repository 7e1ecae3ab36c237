"""Printing a value to as many digits as its standard error supports."""

import math


def with_error(value: float, std: float) -> str:
    """Return text such as `7455 ± 2`.

    The error keeps one digit, or two where one would understate it by up to a third.
    """
    if not 0 < std < math.inf:
        return f"{value:.6g}" + (" ± inf" if std == math.inf else "")
    std = max(std, 1e-14 * abs(value))
    last = math.floor(math.log10(std / 1.5))
    size = math.floor(math.log10(max(abs(value), std)))
    power = 0 if -4 <= size < 8 else size
    parts = (f"{round(number, -last) / 10.0**power + 0.0:.{max(power - last, 0)}f}" for number in (value, std))
    text = " ± ".join(parts)
    return f"({text})e{power:+03}" if power else text
