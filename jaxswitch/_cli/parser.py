"""How every command reads numbers and paths."""

import argparse
import re
from pathlib import Path
from typing import Any

from .._util.files import as_path


class Parser(argparse.ArgumentParser):
    """A flag of type `Path` expands `~`, and one of type `int` also takes a form such as 1e6."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("type", Path, as_path)  # pyright: ignore[reportArgumentType]
        self.register("type", int, _whole_number)  # pyright: ignore[reportArgumentType]
        # argparse's own pattern takes -1e-3 and -0.5,0.5 for flags, and has no public setting.
        self._negative_number_matcher = re.compile(r"-(\.?\d|,\d|inf|nan)", re.IGNORECASE)


def _whole_number(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))
