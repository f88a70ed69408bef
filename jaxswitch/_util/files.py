"""Writing files and users' text safely."""

import contextlib
import errno
import functools
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np


def as_path(path: str | os.PathLike) -> Path:
    """A user's path, in which a leading `~` is the home folder."""
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that appears at `path` whole or not at all, and is then on the disk.

    As with `open`, a link's target is written, and an existing file keeps its permissions.
    """
    check_target(path, overwrite)
    target = Path(os.path.realpath(as_path(path)))
    temporary = target.with_name(f".jaxswitch-{uuid.uuid4().hex[:16]}.tmp")
    old = target.stat() if target.exists() else None
    opener = functools.partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(temporary, "xb", opener=opener) as file:
            yield file
            file.flush()
            if old is not None:
                _inherit(file.fileno(), old)
            os.fsync(file.fileno())
        check_target(path, overwrite)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(temporary), temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def check_target(path: str | os.PathLike, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that exists when it should not."""
    path = as_path(path)
    folder = (Path(os.path.realpath(path)) if path.is_symlink() else path).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {folder}.")
    try:
        mode = path.stat().st_mode  # Unlike `exists`, it reports a loop of links.
    except FileNotFoundError:
        return
    if not stat.S_ISREG(mode):
        raise IsADirectoryError(f"Cannot write {path}: it is not a regular file.")
    if not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )


def _inherit(descriptor: int, old: os.stat_result) -> None:
    """Take a file's group, owner and mode, as far as the user and the file system may."""
    if os.name != "posix":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, old.st_mode & 0o777)


def _sync_folder(folder: Path) -> None:
    """Until its folder is synced, a power cut can undo a file's renaming."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # On Windows, or in a folder that may only be written.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # Not all systems can.
            raise
    finally:
        os.close(descriptor)


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def shown(text: object) -> str:
    """`printable`, and short enough for a message."""
    text = str(text)
    return printable(text if len(text) <= 60 else text[:57] + "...")


def quoted(text: object) -> str:
    return f"'{shown(text)}'"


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
