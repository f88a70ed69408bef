"""Solutions on disk: a NumPy `.npz` archive with a JSON header, and never a pickle."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.files import atomic_write
from .._core.machine import check_memory
from .._core.version import __version__
from .._path.status import Status
from .solution import Solution

FORMAT, FORMAT_VERSION = "jaxswitch.solution", 1

_FIELDS = [field.name for field in dataclasses.fields(Solution)]
_OPTIONAL = ("ts", "ys", "regimes", "used_backstop")


def save(
    path: str | os.PathLike,
    solution: Solution,
    *,
    settings: dict[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a solution to an `.npz` file, atomically.

    Args:
        path: The file.
        solution: What to write.
        settings: How it was made, such as the key, the parameters and the mesh. Arrays are stored
            as lists, keys as their data, and models, meshes and schemes as their fields.
        overwrite: Whether an existing file may be replaced.

    Example:
        ```python
        key = jax.random.key(0)
        solution = jsw.solve(jsw.models.gbm(), 1.0, 1.0, key=key)
        jsw.save("run.npz", solution, settings={"key": key})
        solution, settings = jsw.load("run.npz")
        ```
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a path and then a Solution, not {type(solution).__name__}.")
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxswitch": __version__}
    text = json.dumps(header | {"settings": settings or {}}, default=to_json)
    arrays: dict[str, Any] = {
        n: np.asarray(x) for n in _FIELDS if (x := getattr(solution, n)) is not None
    }
    with atomic_write(path, overwrite) as file:
        np.savez(file, header=np.array(text), **arrays)


def to_json(x: Any) -> Any:
    """What JSON stores for something that it does not know."""
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(x).tolist()
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return x.tolist()
    if dataclasses.is_dataclass(x) and not isinstance(x, type):
        return {"type": type(x).__name__} | {
            f.name: getattr(x, f.name) for f in dataclasses.fields(x)
        }
    if isinstance(x, os.PathLike):
        return os.fspath(x)
    if callable(x):
        return getattr(getattr(x, "func", x), "__name__", type(x).__name__)
    raise TypeError(
        f"settings cannot hold a {type(x).__name__}. Use numbers, text, lists or dicts."
    )


def load(path: str | os.PathLike) -> tuple[Solution, dict[str, Any]]:
    """Read a solution and its settings, as written by `save` or by `jaxswitch simulate`.

    The arrays are NumPy's, so that float64 results stay whole when JAX is in float32.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                check_memory(f"The contents of {path}", size, "Load it on a larger machine.")
                header = json.loads(_read(archive, "header").item())
                _check_header(path, header)
                stored = archive.namelist()
                fields: dict[str, Any] = dict.fromkeys(_OPTIONAL)
                for name in _FIELDS:
                    if name not in _OPTIONAL or f"{name}.npy" in stored:
                        fields[name] = _read(archive, name)
            solution = Solution(**fields)
            _check_arrays(solution)
            return solution, header["settings"]
        except (zipfile.BadZipFile, zlib.error, *_DAMAGE) as error:
            raise ValueError(
                f"{path} is not a jaxswitch solution, or it is damaged: {error}"
            ) from error


_DAMAGE = (KeyError, EOFError, OSError, TypeError, RuntimeError, MemoryError, json.JSONDecodeError)


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        try:
            array = np.lib.format.read_array(member, allow_pickle=False)
        except Exception as error:  # NumPy's parser raises many kinds on a damaged header.
            raise zipfile.BadZipFile(f"{name}: {error}") from error
        if member.read(1):  # Reaching the end is also what verifies the checksum.
            raise zipfile.BadZipFile(f"{name} is longer than its header says")
    return array


def _check_header(path: Any, header: Any) -> None:
    if header["format"] != FORMAT:
        raise zipfile.BadZipFile(f"its format is {header['format']!r}")
    if header["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header['format_version']!r}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade jaxswitch."
        )


def _check_arrays(s: Solution) -> None:
    paths = s.t.shape
    if any(x.shape[: len(paths)] != paths or x.dtype.kind not in "fib" for x in jax.tree.leaves(s)):
        raise zipfile.BadZipFile("its arrays do not belong to one batch")
    if not (s.ts is None) == (s.ys is None) == (s.regimes is None):
        raise zipfile.BadZipFile("some of its saved values are missing")
    if not np.isin(s.status, list(Status)).all():
        raise zipfile.BadZipFile("it has an unknown status")
