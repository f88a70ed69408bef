"""A job as a JAX primitive, so that the native engine works under `jit`, `vmap` and `jvp`.

Only when a program is lowered is it known where it will run. If that has no target, or if a
derivative needs something that has no translation, XLA runs the same job.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from .._jax.contexts import lenient
from .._jax.primitives import define_batching
from .._jax.trees import Arrays, Mask, pick, put
from . import targets
from .compiler.graph import Unsupported
from .jobs import Job, Shapes, Solver
from .reporting import decline
from .targets import Source, Target
from .xla import adjoint, chunks

# The most tangents that one path carries. Any more make further paths.
MAX_DIRECTIONS = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A job, with what its transformations need to know without tracing it."""

    job: Job
    outputs: Shapes
    live: Mask  # The outputs that have derivatives.
    # Some last inputs may be linear, as tangents are. They reach only some last outputs, and never
    # decide a branch.
    linear_inputs: int = 0
    linear_outputs: int = 0

    def __call__(self, args: Arrays) -> list:
        """One path. Under `vmap` it becomes many."""
        return _paths.bind(*args, task=self, own=(False,) * len(args))

    def run(self, solver: Solver, args: Arrays) -> list:
        return jax.tree.leaves(self.job.function(solver, args))

    def but(self, function: Any, inputs: Shapes, directions: int = 1, **changes: Any) -> "Task":
        directions *= max(self.job.directions, 1)
        job = dataclasses.replace(self.job, function=function, inputs=inputs, directions=directions)
        return dataclasses.replace(self, job=job, **changes)


def _lead(args: Sequence, own: Mask) -> tuple[int, ...]:
    return next((x.shape[:1] for x in pick(args, own)), ())


def _shapes(*args: Any, task: Task, own: Mask) -> list:
    task.job.traced()  # Whatever a derivative refuses, it refuses now.
    return [jax.core.ShapedArray(_lead(args, own) + x.shape, x.dtype) for x in task.outputs]


def _jvp(args: Arrays, tangents: Arrays, *, task: Task, own: Mask) -> tuple[list, list]:
    moving, n = [not isinstance(x, ad.Zero) for x in tangents], len(args)

    def function(solver: Solver, both: Arrays) -> list:
        some = lambda *some: task.run(solver, put(both[:n], moving, some))  # noqa: E731
        outs, slopes = jax.jvp(some, pick(both[:n], moving), list(both[n:]))
        return outs + pick(slopes, task.live)

    new = task.but(
        function,
        (*task.job.inputs, *pick(task.job.inputs, moving)),
        outputs=(*task.outputs, *pick(task.outputs, task.live)),
        live=task.live + (True,) * sum(task.live),
        linear_inputs=sum(moving),
        linear_outputs=sum(task.live),
    )
    both = _paths.bind(*args, *pick(tangents, moving), task=new, own=(*own, *pick(own, moving)))
    outs, slopes = both[: len(task.live)], both[len(task.live) :]
    return outs, put([ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outs], task.live, slopes)


@lenient()
def _batch(args: Arrays, dims: Sequence, *, task: Task, own: Mask) -> tuple[list, list]:
    batched = tuple(dim is not None for dim in dims)
    args = put(args, batched, map(_to_front, pick(args, batched), pick(dims, batched)))
    size, everything = len(pick(args, batched)[0]), [0] * len(task.outputs)
    is_linear = not any(batched[: len(args) - task.linear_inputs])
    if is_linear and size <= max(MAX_DIRECTIONS // max(task.job.directions, 1), 4):
        return _within_each_path(args, batched, size, task, own)
    if not any(own):
        return _paths.bind(*args, task=task, own=batched), everything
    return _as_more_paths(args, batched, size, task, own), everything


def _to_front(x: Any, axis: int) -> Any:
    return jnp.moveaxis(x, axis, 0)


def _within_each_path(
    args: Arrays, batched: Mask, size: int, task: Task, own: Mask
) -> tuple[list, list]:
    """Several tangents share the path that they belong to."""
    in_axes = [0 if flag else None for flag in batched]
    out_axes = [None] * (len(task.outputs) - task.linear_outputs) + [0] * task.linear_outputs

    def function(solver: Solver, args: Arrays) -> list:
        return jax.vmap(functools.partial(task.run, solver), (in_axes,), out_axes)(list(args))

    def longer(shapes: Shapes, axes: list) -> Shapes:
        pairs = zip(shapes, axes, strict=True)
        return tuple(x if axis is None else _with_axis(size, x) for x, axis in pairs)

    inputs, outputs = longer(task.job.inputs, in_axes), longer(task.outputs, out_axes)
    both = [a and b for a, b in zip(batched, own, strict=True)]
    args = put(args, both, [jnp.swapaxes(x, 0, 1) for x in pick(args, both)])
    outs = _paths.bind(*args, task=task.but(function, inputs, size, outputs=outputs), own=own)
    return outs, [axis if axis is None else int(any(own)) for axis in out_axes]


def _as_more_paths(args: Arrays, batched: Mask, size: int, task: Task, own: Mask) -> list:
    """A batch of batches is one long batch. What the paths of one batch share becomes a table."""
    n = next(x.shape[lead] for x, lead, each in zip(args, batched, own, strict=True) if each)
    if size == 0:  # An empty table has no row to look up.
        return [jnp.zeros((0, n, *x.shape), x.dtype) for x in task.outputs]
    tables = [a and not b for a, b in zip(batched, own, strict=True)]

    def function(solver: Solver, args: Arrays) -> list:
        which, *args = args
        return task.run(solver, put(args, tables, [x[which] for x in pick(args, tables)]))

    shapes = task.job.inputs
    rows = [
        jnp.broadcast_to(x, (size, n, *shape.shape)).reshape(size * n, *shape.shape)
        for x, shape in zip(pick(args, own), pick(shapes, own), strict=True)
    ]
    shapes = put(shapes, tables, [_with_axis(size, x) for x in pick(shapes, tables)])
    new = task.but(function, (jax.ShapeDtypeStruct((), jnp.int32), *shapes))
    which = jnp.repeat(jnp.arange(size, dtype=jnp.int32), n)
    outs = _paths.bind(which, *put(args, own, rows), task=new, own=(True, *own))
    return [x.reshape(size, n, *x.shape[1:]) for x in outs]


def _with_axis(size: int, x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size, *x.shape), x.dtype)


@lenient()
def _lower(context: Any, *operands: Any, task: Task, own: Mask) -> Any:
    def lowered(function: Callable, *first: Any) -> Any:
        with jax.enable_x64(task.job.x64):
            return mlir.lower_fun(lambda *x: function(*first, task, own, x))(context, *operands)

    try:
        target = targets.of_lowering(context)
        return lowered(_natively, target, task.job.source(target, own, many=any(own)))
    except Unsupported as reason:
        decline(reason, task.job.insists)
    on_cpu = tuple(context.platforms or context.module_context.platforms) == ("cpu",)
    return lowered(_by_xla, chunks.WIDE if on_cpu else chunks.MAX_ACCELERATOR_LANES)


def _by_xla(lanes: int, task: Task, own: Mask, args: Arrays) -> list:
    path = lambda rows: task.run(adjoint.run_path, put(args, own, rows))  # noqa: E731
    return chunks.map_in_chunks(path, pick(args, own), lanes) if any(own) else path([])


def _natively(target: Target, source: Source, task: Task, own: Mask, args: Arrays) -> list:
    (n,) = _lead(args, own) or (1,)
    outs = target.call(source, args, [_with_axis(n, x) for x in task.outputs])
    return outs if any(own) else [x[0] for x in outs]


def _evaluate(*args: Any, **params: Any) -> list:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_paths.bind, **params))(*args)


_paths = Primitive("jaxswitch_paths")
_paths.multiple_results = True
_paths.def_impl(_evaluate)
_paths.def_abstract_eval(_shapes)
mlir.register_lowering(_paths, _lower)
ad.primitive_jvps[_paths] = _jvp
define_batching(_paths, _batch)
