"""Writing files and users' text safely."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that appears at `path` whole or not at all."""
    path = Path(path)
    check_target(path, overwrite)
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_target(path, overwrite)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that exists when it should not."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a regular file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def write_csv(path: str | os.PathLike, columns: dict[str, np.ndarray], overwrite: bool) -> None:
    """Write columns of numbers, each with the digits that give it back exactly."""
    with atomic_write(path, overwrite) as file:
        file.write((",".join(map(_quoted, columns)) + "\n").encode())
        for start in range(0, len(next(iter(columns.values()))), 2**16):
            cells = [_spelled_out(x[start : start + 2**16]) for x in columns.values()]
            file.write("\n".join([*map(",".join, zip(*cells, strict=True)), ""]).encode())


def _quoted(name: str) -> str:
    name = printable(name)
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',;"') else name


def _spelled_out(numbers: np.ndarray) -> list[str]:
    """Finding a float's digits is slow, so a run of equal ones is spelled once."""
    bits = np.ascontiguousarray(numbers).view(f"u{numbers.itemsize}")
    is_new = np.r_[True, bits[1:] != bits[:-1]]
    words = np.array([*map(str, numbers[is_new].tolist())], object)
    return words[np.cumsum(is_new) - 1].tolist()
