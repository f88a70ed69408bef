"""A progress bar."""

import sys

from tqdm import tqdm


def progress_bar(count: int | None, progress: bool | None, unit: str = " paths") -> tqdm:
    """A bar on stderr. By default it appears after a second, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown, asked = watched if progress is None else progress, bool(progress)
    return tqdm(
        total=count,
        unit=unit,
        unit_scale=bool(count),
        disable=not shown,
        delay=1 - asked,
        leave=asked,
    )
