"""Every rule of the translator, against XLA."""

import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax
from jax._src.lax.eval_jaxpr import eval_jaxpr_p
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.extend.random import threefry_2x32
from natively import THREADS, natively, source_of
from reference import slow_if

from jaxswitch._engines.compiler import translate
from jaxswitch._engines.compiler.graph import Unsupported
from jaxswitch._engines.compiler.hints import speculate
from jaxswitch._jax.surrogates import surrogate

ROWS = 37  # Two fillings of the lanes, and part of a third.
OLD = jax.__version_info__ < (0, 11)
RNG = np.random.default_rng(0)
EDGES = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 0.5, 2.5, -1.5, 1e30, -1e30]
WHOLE = [0, 1, -1, 2, -7, 31, 32, 33, 64, 2**31 - 1, -(2**31), 1000]


def normal(*shape):
    return RNG.normal(size=(ROWS, *shape))


def pairs(values, dtype):
    return [x.ravel() for x in np.meshgrid(*[np.array(values).astype(dtype)] * 2)]


X, V, M, B, LONG = normal(), normal(5), normal(3, 3), normal(2, 3, 4), normal(150)
TABLE = np.sort(RNG.normal(size=300))
# In range, just beyond it, and as far beyond it as can be.
I = np.r_[RNG.integers(-8, 9, ROWS - 4), 2**31 - 1, -(2**31), 2**40, -(2**62)]  # noqa: E741
J = RNG.integers(-7, 8, (ROWS, 4)).astype(np.int32)
SEEDS = np.arange(ROWS, dtype=np.uint32)


def of_floats(a, b):
    arithmetic = a + b, a - b, a * b, a / b, -a, abs(a), a**2, a**-3, lax.square(a), lax.rem(a, b)
    order = jnp.maximum(a, b), jnp.minimum(a, b), lax.clamp(-jnp.ones_like(a), a, b), lax.sign(a)
    rounding = jnp.floor(a), jnp.ceil(a), jnp.round(a), lax.round(a), jnp.nextafter(a, b)
    tests = (
        a == b,
        a != b,
        a < b,
        a <= b,
        a > b,
        a >= b,
        jnp.isfinite(a),
        jnp.signbit(a + 0 * b > 0),
    )
    casts = [a.astype(kind) for kind in ("f4", "f8", "i4", "u4", "i8", "u8", "i1", "?")]
    rarer = jnp.arctan2(a, b), lax.lgamma(abs(a) + 3)
    return arithmetic, order, rounding, tests, casts, rarer, jnp.where(a < b, a, b)


def of_integers(a, b):
    arithmetic = a + b, a - b, a * b, lax.div(a, b), lax.rem(a, b), a // b, a % b, -a, a**3
    bits = a & b, a | b, a ^ b, ~a, lax.shift_left(a, b), lax.shift_right_logical(a, b)
    order = jnp.maximum(a, b), jnp.minimum(a, b), a < b, a >= b, jnp.sign(a), jnp.abs(a)
    casts = [a.astype(kind) for kind in ("f4", "f8", "i8", "u4", "u1", "?")]
    chosen = lax.select_n(jnp.int32(a & 1) + (b > 0), a, b, -a)
    return arithmetic, bits, order, casts, chosen, lax.shift_right_arithmetic(a, b)


def functions(x):
    names = "exp exp2 expm1 log log2 log1p sqrt cbrt sin cos tan asin acos atan"
    plain = [getattr(jnp, name)(x) for name in f"{names} sinh cosh tanh asinh acosh atanh".split()]
    others = [getattr(lax, name)(x) for name in ["erf", "erfc", "erf_inv", "logistic", "rsqrt"]]
    composed = jax.nn.softplus(x), jax.nn.gelu(x), special.ndtr(x), special.ndtri(x), jnp.sinc(x)
    fused = [getattr(lax, name)(x, x, x) for name in ("fma", "fmuladd") if hasattr(lax, name)]
    return (
        plain,
        others,
        composed,
        fused,
        abs(x) ** x,
        x**1.5,
        jnp.hypot(x, 2.0),
        jnp.logaddexp(x, 1.0),
    )


def slopes(x):
    def branching(x):
        x = lax.scan(lambda y, _: (jnp.sin(y * x), None), x, length=3)[0]
        return lax.cond(x > 0, lambda: x * jnp.sin(x), lambda: 2 * x)

    return jax.jvp(functions, (x,), (jnp.ones_like(x),))[1], jax.grad(branching)(x)


def shapes(b, v):
    moved = b.T, b.reshape(4, 6), b[:1].squeeze(0), b[::-1, :, ::2], jnp.tile(v, 3), jnp.roll(v, 2)
    joined = jnp.stack([v, 2 * v], 1), jnp.concatenate([v, b.ravel()]), jnp.vstack([b[0], b[1]])
    padded = lax.pad(b, 9.0, [(1, 0, 0), (-1, 2, 1), (0, -1, 2)]), jnp.pad(v, 2, mode="edge")
    made = (
        jnp.eye(3) * b[0, :, :3],
        jnp.diag(v),
        jnp.broadcast_to(v, (2, 5)),
        0 * lax.empty((3,), int),
    )
    return (
        moved,
        joined,
        padded,
        made,
        jnp.split(v, [2]),
        jnp.unstack(b),
        lax.reshape(b, (24,), (2, 0, 1)),
    )


def reads(v, i, j):
    modes = [v.at[j].get(mode=mode) for mode in ("fill", "clip", "promise_in_bounds")]
    table = jnp.asarray(TABLE)
    return v[i], table[i], table[j], modes, lax.dynamic_slice(v, (i,), (2,)), jnp.take(v, i)


def writes(v, i, j):
    at, new = v.at[j], v[:4] + 3
    combined = at.add(new), at.subtract(new), at.multiply(new), at.min(new), at.max(new)
    single = v.at[i].set(7.0), v.at[i].set(7.0, mode="clip")
    return combined, single, lax.dynamic_update_slice(v, v[:2], (i,))


def reductions(x):
    sums = x.sum(), x.prod(-1), x.max(0), x.min(), (x > 0).all(-1), (x > 1).any(), x.mean(), x.std()
    running = jnp.cumsum(x, 0), jnp.cumprod(x, -1), lax.cummax(x, reverse=True), lax.cummin(x)
    gaps = jnp.where(x > 1, jnp.nan, x)
    places = x.argmax(), x.argmin(-1), gaps.argmax(), gaps.max(), jnp.logical_xor.reduce(x > 0)
    return sums, running, places, special.logsumexp(x), jnp.linalg.norm(x), lax.cumlogsumexp(x)


def orders(v):
    v = jnp.where(v > 1, jnp.nan, jnp.round(v))
    places = [jnp.searchsorted(jnp.sort(v), v, side=side) for side in ("left", "right")]
    return jnp.sort(v), jnp.argsort(v), jnp.median(v), places


def solves(m, v):
    a, b = m @ m.T + jnp.eye(3), v[:3]
    triangular = [
        lax.linalg.triangular_solve(a, m, left_side=left, lower=lower, transpose_a=flip)
        for left, lower, flip in np.array(
            [(1, 1, 0), (0, 1, 0), (1, 0, 1), (0, 0, 0)], bool
        ).tolist()
    ]
    pivots = linalg.lu_factor(m)
    general = jnp.linalg.solve(m, b), jnp.linalg.inv(m), jnp.linalg.slogdet(m), pivots
    return (
        triangular,
        general,
        linalg.lu_solve(pivots, b),
        jnp.linalg.cholesky(a),
        jnp.linalg.cholesky(m),
    )


def branches(x, i, v):
    nested = lambda: lax.cond(x > 1, lambda: v, lambda: v.at[i].set(x))  # noqa: E731
    chosen = lax.switch(jnp.int32(i), [jnp.sin, lambda v: v, jnp.cumsum], v)
    return (
        lax.cond(x > 0, nested, lambda: -v),
        chosen,
        lax.platform_dependent(x, cpu=abs, cuda=abs, default=jnp.sin),
    )


def loops(x, v):
    def halving(x):
        return lax.while_loop(lambda c: abs(c[0]) > 0.01, lambda c: (c[0] / 2, c[1] + 1), (x, 0))

    def step(total, x):
        return jnp.tanh(total + x), total

    swapped = lax.fori_loop(0, jnp.int32(3 * abs(x)), lambda _, c: (c[1], c[0] + 1), (v, -v))
    filled = lax.fori_loop(0, 200, lambda i, a: a.at[i % len(v)].add(a[i % 3] / 99), v)
    scans = lax.scan(step, x, v), lax.scan(step, x, v, reverse=True)
    return halving(x), jax.vmap(halving)(v[:5]), swapped, filled, scans


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def calls(x):
    batched = jax.custom_batching.sequential_vmap(jnp.sin)
    marked = (
        lax.stop_gradient(x) + surrogate(x),
        jnp.array(x),
        speculate(x > 0),
        checkpoint_name(x, "x"),
        lax.optimization_barrier(x),
    )
    # Only JAX's own transformations make this one.
    inner = eval_jaxpr_p.bind(x, **{"jaxpr" if OLD else "call_jaxpr": jax.make_jaxpr(jnp.cos)(x)})
    return jax.checkpoint(jnp.sin)(x), doubled(x), batched(x), marked, jax.device_put(x), inner


def draws(seed):
    key = jax.random.key(seed)
    a, b, c = jax.random.split(jax.random.fold_in(key, 7), 3)
    simple = jax.random.uniform(a, (3,)), jax.random.normal(b), jax.random.normal(b, (2,), "f4")
    whole = jax.random.bits(c, (3,), "u1"), jax.random.randint(c, (), 0, 9), jax.random.bernoulli(a)
    others = jax.random.exponential(a), jax.random.categorical(b, jnp.arange(3.0))
    words = jax.random.key_data(jax.random.clone(c))
    return simple, whole, others, threefry_2x32(words, words), jax.random.choice(a, 4)


def rejections(seed):
    key = jax.random.key(seed)
    counts = jax.random.poisson(key, 0.5 * seed), jax.random.binomial(key, 30, 0.4)
    return jax.random.gamma(key, 0.3 + seed / 9), jax.random.beta(key, 2.0, 3.0), counts


CASES = {
    "float64": (of_floats, *pairs(EDGES, "f8")),
    "float32": (of_floats, *pairs(EDGES, "f4")),
    **{kind: (of_integers, *pairs(WHOLE, kind)) for kind in ("int32", "uint32", "int64", "int8")},
    "functions": (functions, np.r_[X, EDGES[:-2]]),
    "slopes": (slopes, X),
    "shapes": (shapes, B, V),
    "reads": (reads, V, I, J),
    "reads in memory": (reads, LONG, 20 * I, 25 * J),
    "writes": (writes, V, I, J),
    "writes in memory": (writes, LONG, 20 * I, 25 * J),
    "windows": (
        lambda b, j: (b[j[0], :, j], b.at[:, j[1]].add(1.0), jnp.take_along_axis(b[0], j[None], 1)),
        B,
        J,
    ),
    "tables": (
        lambda x: (
            jnp.interp(x, TABLE, TABLE**2),
            jnp.digitize(x, TABLE),
            jnp.polyval(TABLE[:4], x),
        ),
        2 * X,
    ),
    "reductions": (reductions, B),
    "reductions in memory": (reductions, LONG),
    "orders": (orders, V),
    "products": (
        lambda b, m, x: (m @ b, jnp.einsum("aij,aik->ajk", b, b), x @ TABLE.reshape(150, 2)),
        B,
        M,
        LONG,
    ),
    "solves": (solves, M, V),
    "branches": (branches, X, I, V),
    "branches in memory": (branches, X, I, LONG),
    "loops": (loops, X, V),
    "loops in memory": (loops, X, LONG),
    "calls": (calls, X),
    "draws": (draws, SEEDS),
    "rejections": (rejections, SEEDS),
}


@pytest.mark.parametrize("name", slow_if(CASES, "loops in memory", "rejections"))
def test_a_rule_gives_what_xla_gives(name):
    function, *rows = CASES[name]
    # On a GPU, XLA's argmax may find any of several NaNs, and its float32 maths is rougher.
    with jax.default_device("cpu"):
        expected = jax.jit(lambda rows: lax.map(lambda row: function(*row), rows))(rows)
    for width in (16, 1, THREADS):
        found = jax.tree.leaves(natively(function, *rows, width=width))
        for a, (where, b) in zip(found, jax.tree.leaves_with_path(expected), strict=True):
            if b.dtype.kind != "f":
                np.testing.assert_array_equal(a, b, str(where), strict=True)
            else:
                rtol = 1e-11 if b.dtype == np.float64 else 1e-5
                np.testing.assert_allclose(a, b, rtol, 1e-300, err_msg=str(where), strict=True)


def test_an_empty_array_does_not_keep_what_an_earlier_row_wrote():
    def counted(i):
        count = lambda k, x: x.at[i % 100].set(1.0)  # noqa: E731
        return lax.fori_loop(0, i % 2 + 1, count, lax.empty((100,), float)).sum()

    for width in (16, THREADS):
        np.testing.assert_array_equal(natively(counted, np.arange(500), width=width), 1.0)


def test_the_cases_reach_every_rule(monkeypatch):
    reached, apply = set(), translate._apply

    def noting(graph, eqn, args):
        reached.add(eqn.primitive.name)
        return apply(graph, eqn, args)

    monkeypatch.setattr(translate, "_apply", noting)
    for function, *rows in CASES.values():
        source_of(function, *rows)
    in_this_jax = {x.name for x in gc.get_objects() if Primitive in type(x).__mro__}
    unused = {"eval_jaxpr"} if OLD else set()
    unused |= {"call_hi_primitive"} if jax.__version_info__ < (0, 12) else set()
    unused |= {"jaxswitch_unset", "reshard"}  # XLA has no such thing; it needs a mesh.
    assert sorted(translate.RULES.keys() & in_this_jax - unused - reached) == []


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)[:3, :3]), "the operation 'eigh'"),
        (lambda x: x @ np.ones((150, 150)), "too large"),
        (lambda x: jnp.sort(x), "a sort"),
        (lambda x: (x * 1j).real, "complex"),
        (lambda x: x.astype(jnp.float16), "float16"),
        (lambda x: eqx.error_if(x, x[0] > 0, "no"), "the operation"),
    ],
)
def test_what_has_no_translation_is_named(function, reason):
    with pytest.raises(Unsupported, match=reason):
        source_of(function, LONG)


@pytest.mark.parametrize("width", [16, THREADS])
@pytest.mark.parametrize("rows", [1, 15, 16, 33, 5000])
def test_every_row_is_written_whether_or_not_lanes_end_together(rows, width):
    def count_down(n):
        steps = jax.lax.while_loop(lambda i: i < n, lambda i: i + 1, 0)
        return steps, jnp.stack([n, -n]), jnp.bool(False), jnp.int32(-1), jnp.zeros(1), n > 2

    n = np.where(np.arange(rows) % 97 == 20, 500, 2)
    found = natively(count_down, n, width=width)
    for ours, theirs in zip(found, jax.vmap(count_down)(n), strict=True):
        np.testing.assert_array_equal(ours, theirs)
