"""Each kind of operation gives in C what it gives in JAX, also on ties, NaN, infinities and wild indices."""

import re

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from jax import lax

from tvsim.codegen import MOST_PASSES, translate

SIZE = 36
RNG = np.random.default_rng(5)
ORDINARY = np.vstack([RNG.normal(0, 2, (4, SIZE)), RNG.integers(-6, 7, (4, SIZE)) / 2])
WILD = RNG.choice([np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 2.5, 3e9, -3e9, 1e19, -1e19, 70], (12, SIZE))
TABLE = RNG.normal(size=(20, SIZE))


def whole(x):
    return x.astype(int)


def definite(x):
    return (A := x.reshape(6, 6)) @ A.T + jnp.eye(6)


def regular(x):
    return x.reshape(6, 6) + np.sqrt(np.arange(36.0)).reshape(6, 6) % 0.01


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvp(lambda x, dx: (doubled(x[0]), 3 * dx[0]))


def fibonacci(x):
    return lax.fori_loop(0, 5, lambda _, pair: (pair[1], pair[0] + pair[1][::-1]), (x, 2 * x))


def shifted_in_place(x):
    def step(k, carry):
        rows, total = carry
        moved = rows.at[k].set(rows[k - 1] + rows[k, ::-1])
        return moved, total + rows[k] * moved[0]  # the old rows are read after the update

    return lax.fori_loop(0, 6, step, (x.reshape(6, 6), x[:6]))


def nested(x):
    def outer(k, carry):
        def inner(v):
            return lax.while_loop(
                lambda c: (c[0] < 4) & (c[1][0] < 9), lambda c: (c[0] + 1, c[1] + x[:6]), (0, v)
            )[1]

        return lax.cond(carry[k] > 0, inner, lambda v: v, carry) - carry.mean()

    return lax.fori_loop(0, 6, outer, x[6:12])


def halvings(x):
    return lax.while_loop(lambda c: abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


UNARY = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp exp2 expm1 log log2 log10 log1p"
ANY_INPUT = {
    "rounding": lambda x: [
        f(x) for f in (jnp.floor, jnp.ceil, jnp.trunc, jnp.round, lax.round, jnp.sign, abs)
    ],
    "extremes": lambda x: [
        jnp.maximum(x, x[::-1]),
        jnp.minimum(x, 1),
        jnp.clip(x, -1, x[0]),
        lax.clamp(0.0, x, 2.0),
    ],
    "tests": lambda x: [
        jnp.isnan(x),
        jnp.isinf(x),
        jnp.isfinite(x),
        jnp.nan_to_num(x),
        jnp.copysign(2, x + 0.1),
    ],
    "logic": lambda x: [
        (a := x > 0) & (b := x[::-1] <= 1),
        a | ~b,
        a ^ b,
        a == b,
        a < b,
        a + b,
        jnp.where(a, b, ~b),
    ],
    "conversions": lambda x: [x.astype(kind) for kind in (bool, "i1", "u1", "i4", "u4", "i8", "u8", "f4")],
    "integers": lambda x: [
        (i := whole(x)) + (j := i[::-1]),
        i * j,
        i - j,
        -i,
        abs(i),
        i**3,
        jnp.sign(i),
        i & j,
        ~i,
    ],
    "integer division": lambda x: [
        (i := whole(x)) // (j := i[::-1]),
        i % j,
        lax.div(i, j),
        lax.rem(i, j),
        i // 3,
    ],
    "small integers": lambda x: [
        (i := whole(x).astype("i1")) * i + 100,
        (u := i.astype("u2")) - 7,
        u * u,
        u // 5,
    ],
    "shifts": lambda x: [
        (i := whole(x)) << (j := i[::-1]),
        i >> j,
        lax.shift_right_logical(i, j),
        (i ^ j) | 5,
    ],
    "positions": lambda x: [
        x.argmax(),
        x.argmin(),
        (A := x.reshape(4, 9)).argmax(0),
        A.argmin(1),
        (x > 0).argmax(),
    ],
    "counts": lambda x: [
        (x > 0).sum(),
        (A := x.reshape(4, 9) > 0).any(0),
        A.all(1),
        whole(x).max(),
        whole(x).sum(),
    ],
    "integer extremes along an axis": lambda x: [
        jnp.where(on := x.reshape(4, 9) > 0, k := jnp.arange(9), 9).min(1),
        jnp.where(on, k, -1).max(1),
        jnp.where(on, k + 3, 20).min(0),
        jnp.where(on, -k - 3, -20).max(0),
        jnp.where(on, 7, 7).sum(0) + jnp.where(on, 3, 2).sum(1)[0],
    ],
    "bits": lambda x: [
        *jnp.frexp(x),
        *jnp.frexp(single := x.astype("f4")),
        jnp.ldexp(x, whole(x[::-1]) % 9),
        jnp.signbit(single + 0.1),
        jnp.where(single == 0, 0, (jnp.nextafter(single, 9) - single) / abs(single)),
        jnp.where(x == 0, 0, 1e16 * (jnp.nextafter(x, 9) - x) / abs(x)),
    ],
    "convolutions with NaN": lambda x: [
        jnp.convolve(x[:5], x[5:8]),
        jnp.correlate(x[8:14], x[14:16], "same"),
        jsp.signal.convolve2d(x[:9].reshape(3, 3), x[9:13].reshape(2, 2)),
    ],
    "sort": lambda x: [jnp.sort(x), jnp.argsort(x), jnp.sort(x.reshape(4, 9), 0), jnp.argsort(whole(x[:7]))],
    "sort by keys": lambda x: [
        jnp.lexsort((x[:18], x[18:])),
        jnp.argsort(x, descending=True),
        jnp.sort(x[:1]),
    ],
    "dynamic slices": lambda x: [
        lax.dynamic_slice(A := x.reshape(6, 6), (i := whole(x))[:2], (2, 3)),
        lax.dynamic_update_slice(A, A[:2, :3] + 1, i[2:4]),
        x[i[4]],
    ],
    "gather": lambda x: [
        x[i := whole(x[:5])],
        (A := x.reshape(6, 6))[i],
        A[:, i],
        A[i, i[::-1]],
        jnp.take(x, i),
        jnp.take_along_axis(A[:5], i[:, None], 1),
        x.at[i].get(mode="fill", fill_value=7),
        A[np.array([3, 1])],
    ],
    "scatter": lambda x: [
        x.at[i := whole(x[:5])].add(1.0),
        (A := x.reshape(6, 6)).at[i[0]].set(x[:6]),
        A.at[:, i].multiply(2.0),
        A.at[i, 1:3].max(0.5, mode="clip"),
        x.at[2:9:3].set(4.0),
        x.at[i].min(0.0),
        x.at[i].subtract(1.0),
        jax.vmap(lambda row, k: row.at[k].set(9.0))(A[:5], i),
    ],
    "switch": lambda x: [
        lax.switch(x[k].astype("i4"), [jnp.negative, abs, lambda v: v], x) for k in range(3)
    ],
}
FINITE_INPUT = {
    "functions": lambda x: [getattr(jnp, name)(x / 3.1) for name in UNARY.split()],
    "special": lambda x: [
        jsp.special.erf(x),
        jsp.special.erfc(x),
        jsp.special.gammaln(abs(x) + 0.1),
        jnp.cbrt(x),
    ],
    "powers": lambda x: [
        x**2,
        x**7,
        (x + 0.1) ** -2,
        abs(x) ** 1.5,
        2.0**x,
        jnp.sqrt(x),
        lax.rsqrt(x * x + 1),
    ],
    "binary": lambda x: [
        jnp.arctan2(x, y := x[::-1] + 0.1),
        x % y,
        x // y,
        jnp.hypot(x, y),
        jnp.logaddexp(x, y),
    ],
    "the rest of math.h": lambda x: [
        *jnp.modf(x),
        jnp.fmax(x, y := x[::-1] + 0.1),
        jnp.fmin(x, y),
        jnp.fmod(x, y),
        jnp.rint(x),
        jsp.special.gamma(y),
    ],
    "dilated convolution": lambda x: [
        lax.conv_general_dilated(x.reshape(1, 2, 18), x[:12].reshape(2, 2, 3), (2,), [(3, -1)], (2,), (3,))
    ],
    "activations": lambda x: [f(x) for f in (jax.nn.relu, jax.nn.sigmoid, jax.nn.softplus, jax.nn.softmax)],
    "derivatives": lambda x: [
        jax.grad(lambda v: doubled(v).prod())(x[:4]),
        jax.hessian(jsp.special.logsumexp)(x[:3]),
    ],
    "checkpoint": lambda x: [jax.checkpoint(jnp.sin)(x), doubled(x), lax.stop_gradient(x)],
    "reductions": lambda x: [
        x.sum(),
        x.max(),
        x.std(),
        (A := x.reshape(2, 3, 6)).prod(1),
        A.min((0, 2)),
        A.sum(-1),
    ],
    "order statistics": lambda x: [jnp.median(x), jnp.quantile(x, 0.9), *lax.top_k(x + 0.01, 3)],
    "running": lambda x: [
        x.cumsum(),
        (A := x.reshape(4, 9)).cumprod(0),
        lax.cummax(A, 1, True),
        lax.cummin(x),
    ],
    "search": lambda x: [jnp.searchsorted(jnp.sort(x), x[:5] + 0.1), jnp.interp(x, np.arange(4.0), x[:4])],
    "selection": lambda x: [
        *jnp.nonzero(x > 1, size=5),
        jnp.bincount(whole(abs(x)), length=4),
        jnp.roll(x, whole(x[0])),
    ],
    "views": lambda x: [
        (A := x.reshape(3, 12)).T.reshape(4, 9)[::-1, 1::3],
        A[1:].ravel(),
        A.T.ravel()[5:],
        A[:, None],
    ],
    "joins": lambda x: [
        jnp.stack([x, -x], 1),
        jnp.tile(x[:4], (2, 3)),
        *jnp.split(x, [5, 9]),
        jnp.repeat(x[:3], 2),
    ],
    "triangles": lambda x: [
        jnp.tril(A := x.reshape(6, 6)),
        jnp.diag(A),
        jnp.diag(x[:4], 1),
        A.trace(),
        *jnp.unstack(A),
    ],
    "pad": lambda x: [
        jnp.pad(A := x.reshape(6, 6), 1),
        lax.pad(A, x[0], [(-3, 1, 1), (2, -1, 0)]),
        jnp.pad(x, 2, "edge"),
    ],
    "empty": lambda x: [
        x[:0].sum() + x,
        jnp.concatenate([x[:0], x]),
        jnp.ones((3, 0)) @ x[:0],
        (x[:0] > 0).all(),
    ],
    "products": lambda x: [
        TABLE @ x,
        x[:20] @ TABLE,
        x @ x,
        (A := x.reshape(2, 18)) @ A.T,
        A.T @ A,
        jnp.outer(x, x),
    ],
    "contractions": lambda x: [
        jnp.einsum("bij,bkj->bik", A := x.reshape(2, 3, 6), A),
        jnp.tensordot(A, A, 3),
    ],
    "patterns": lambda x: [
        np.eye(36) @ x,
        (np.diag(TABLE[0]) + 2) @ x,
        np.arange(100.0) * x[0],
        TABLE[:, :1] + 0 * TABLE + x,
    ],
    "windows": lambda x: [jnp.convolve(x, x[:4]), lax.reduce_window(x, -np.inf, lax.max, (3,), (2,), "SAME")],
    "constants": lambda x: [
        jnp.linalg.eigvalsh(jnp.asarray(TABLE @ TABLE.T)) * x[0],
        jnp.exp(jnp.arange(4.0)) + x[:4],
    ],
    "cholesky": lambda x: [
        jnp.linalg.cholesky(jnp.stack([A := definite(x), A - 30])),
        jsp.linalg.solve(A, x[:6], assume_a="pos"),
    ],
    "triangular": lambda x: [
        lax.linalg.triangular_solve(
            definite(x),
            x.reshape(6, 6),
            left_side=left,
            lower=lower,
            transpose_a=flip,
            unit_diagonal=left == lower == flip,
        )
        for left, lower, flip in np.ndindex(2, 2, 2)
    ],
    "lu": lambda x: [
        jnp.linalg.solve(A := regular(x), x[:6]),
        jnp.linalg.inv(A),
        jnp.linalg.det(A),
        *jsp.linalg.lu(A[:4]),
    ],
    "lu in parts": lambda x: [
        jsp.linalg.lu_solve(jsp.linalg.lu_factor(A := regular(x)), A[0]),
        *jnp.linalg.slogdet(A),
    ],
    "scan": lambda x: [
        *lax.scan(lambda c, row: (c / 2 + row, c @ row), x[:6], A := x.reshape(6, 6)),
        *lax.scan(lambda c, row: (row.sum() - c, c * row), 1.0, A, reverse=True),
    ],
    "carries that swap": fibonacci,
    "carries in place": shifted_in_place,
    "nested loops": lambda x: [nested(x)],
    "loops without a count": lambda x: [*halvings(x[0]), *jax.vmap(halvings)(x[:4])],
    "computed counts": lambda x: [
        lax.fori_loop(whole(x[0] > 0), 2 + 3 * (x[1] > 0), lambda k, v: v * x[k], x[:3]),
        lax.fori_loop(whole(x[0]), whole(x[1]), lambda k, v: v + k, x[:3]),
        *lax.while_loop(lambda c: c[0] >= 0, lambda c: (c[0] - 2, c[1] + x[c[0]]), (7 + (x[0] > 0), 0.0)),
    ],
}
CASES = ANY_INPUT | FINITE_INPUT


def flat(function):
    return lambda x: jnp.concatenate([jnp.ravel(part).astype(float) for part in function(x)])


def routine(function, size=SIZE):
    results = {}

    def step(_, values):
        results["y"] = flat(function)(values["x"])
        return results, []

    return translate(step, [], {"x": (size,)}, failures=[], overrun="9", work="work."), results["y"].size


def source(functions):
    """One program for all: its argument picks the function. A row of its output ends with the status."""
    text, cases = ["#include <math.h>\n#include <stdint.h>\n#include <stdio.h>\n#include <stdlib.h>"], []
    for k, function in enumerate(functions):
        code, size = routine(function)
        parts = [*code.definitions, "static struct {", *code.members, "int spare; } work;"]
        parts += ["static int step(const double *x, double *y) {", *code.body, "(void)work; return 0; }"]
        own = r"\b(table\d+|work|step|both|either|(?:max|min|pick|bits)_\w+)\b"
        text.append(re.sub(own, rf"\1_{k}", "\n".join(parts)))
        cases.append(
            f"case {k}: y[{size}] = step_{k}(x, y); fwrite(y, sizeof *y, {size + 1}, stdout); break;"
        )
    text.append(f"int main(int count, char **words) {{ static double x[{SIZE}], y[9999];")
    text += [
        "while (fread(x, sizeof x, 1, stdin)) { switch (atoi(words[count - 1])) {",
        *cases,
        "} } return 0; }\n",
    ]
    return "\n".join(text)


@pytest.fixture(scope="module")
def all_cases(tmp_path_factory):
    path = tmp_path_factory.mktemp("codegen") / "cases.c"
    path.write_text(source(CASES.values()))
    return path


@pytest.fixture(scope="module")
def run(all_cases, toolchain):
    return toolchain.program([all_cases])


@pytest.mark.parametrize("name", CASES)
def test_operations_agree_with_jax(name, run):
    rows = np.vstack([ORDINARY, WILD]) if name in ANY_INPUT else ORDINARY
    with jax.enable_x64(True):
        compiled = jax.jit(flat(CASES[name])).lower(rows[0]).compile({"xla_backend_optimization_level": 0})
        expected = [np.append(compiled(row), 0) for row in rows]
    np.testing.assert_allclose(run(rows, list(CASES).index(name)), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.quick
def test_clang_has_no_warning_on_any_operation(all_cases, toolchain):
    toolchain.compile("clang", "-fsyntax-only", all_cases)


@pytest.mark.exhaustive
@pytest.mark.parametrize("compiler", ["gcc", "arm-none-eabi-gcc"])
def test_optimizing_compilers_have_no_warning_on_any_operation(compiler, all_cases, toolchain):
    toolchain.compile(compiler, "-O2", "-c", all_cases, "-o", all_cases.with_suffix(".o"))


def test_a_loop_that_never_ends_returns_a_status(run):
    assert run(np.full((1, SIZE), np.inf), list(CASES).index("loops without a count"))[0, -1] == 9


def test_selections_in_long_sums_survive_vector_instructions(toolchain, tmp_path):
    def sums(x):
        a, b, c = (jnp.concatenate([x * k, x[::-1] + k]) for k in (1, -2, 3))
        return [(a * jnp.where((b < a) & (a < c), c, 0)).sum(), (a * jnp.where(a < b, b, c)).sum()]

    (tmp_path / "sums.c").write_text(source([sums]))
    run = toolchain.program([tmp_path / "sums.c"], flags=["-O3", "-march=native"])
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(flat(sums)))(ORDINARY)
    np.testing.assert_allclose(run(ORDINARY, 0)[:, :-1], expected, rtol=1e-9)


def test_integers_are_right_where_a_plain_int_has_16_bits(toolchain, tmp_path):
    def products(x):
        large, small = jnp.where(x[0] > 2, 300, 1), x[0].astype("i1").astype(int)
        return [large * 200, small * 20_000, large * 100 + 30_000, -(large * -128 // 300 * 256)]

    code = routine(products, 1)[0]
    body = ["static int step(const double *x, double *y) {", *code.body, "return 0; }"]
    check = "int right(void) { double x = 3, y[4]; step(&x, y); return "
    check += "y[0] == 60000 && y[1] == 60000 && y[2] == 60000 && y[3] == 32768 ? 12345 : 0; }\n"
    (tmp_path / "narrow.c").write_text("\n".join(["#include <stdint.h>", *code.definitions, *body, check]))
    # clang works the whole function out as it compiles, with the MSP430's types.
    options = ["--target=msp430", "-ffreestanding", "-O2", "-S", "-emit-llvm", "-o", tmp_path / "narrow.ll"]
    toolchain.compile("clang", *options, tmp_path / "narrow.c")
    assert "ret i16 12345" in (tmp_path / "narrow.ll").read_text()


def test_a_loop_takes_its_limit_from_its_condition():
    code = routine(lambda x: [nested(x), lax.fori_loop(0, 17 * (x[0] > 0), lambda _, v: v * v, x)])[0]
    limits = re.findall(r"; k\d < (\d+);", "\n".join(code.body))
    assert {"4", "17"} <= set(limits) and str(MOST_PASSES + 1) not in limits and not code.statuses


def test_a_chain_of_element_wise_operations_is_one_loop():
    code = routine(lambda x: [jnp.tanh(2 * x + 1) * x[::-1] - x[0]], 1000)[0]
    assert sum("tanh" in line and "x[999 - i0]" in line for line in code.body) == 1
    assert code.work_bytes == 8000


def test_a_carry_is_updated_in_place_and_dead_arrays_share_memory():
    def function(x):
        for _ in range(5):
            x = lax.fori_loop(
                0, 9, lambda k, v: lax.cond(v[k] > 0, lambda: v.at[k].set(v.sum()), lambda: v), x
            )
            x = x / x.sum()
        return [x]

    code = routine(function, 1000)[0]
    assert code.work_bytes == 8000 and code.local_bytes < 200


def random_program(seed):
    """A chain of operations on a pool of 6 by 6 matrices, which tries fusion and the sharing of memory."""

    def chain(pool, choices, depth):
        pool = list(pool)
        for _ in range(6):
            a, b, c = (pool[k] for k in choices.integers(len(pool), size=3))
            seeds, k = choices.integers(10**6, size=2), (c[0] > 0).sum() % 6

            def part(which, seeds=seeds, c=c):
                return lambda pair: tuple(chain([*pair, c], np.random.default_rng(seeds[which]), depth + 1))

            options = [
                lambda a=a, b=b: [jnp.sin(a) + b.T],
                lambda a=a, b=b: [jnp.tanh(a @ b / 6)],
                lambda a=a, b=b: [a - b.mean(0)],
                lambda a=a, b=b, k=k: [a.at[k].set(b[:, k])],
                lambda a=a, b=b: [jnp.concatenate([a[1:], b[:1]])],
                lambda a=a: [a[::-1]],
                lambda a=a, b=b, c=c: [jnp.where(a > 0.123, b, c)],
                lambda a=a: [a.T.reshape(4, 9).cumsum(1).reshape(6, 6) / 3],
                lambda a=a, b=b, k=k, part=part: lax.cond(k > 2, part(0), part(1), (a, b)),
                lambda a=a, b=b, k=k, part=part: lax.fori_loop(0, k % 3, lambda _, p: part(0)(p), (a, b)),
            ]
            pool += options[choices.integers(len(options) - 2 * (depth > 1))]()
        return [pool[-1], pool[choices.integers(len(pool))]]

    return lambda x: chain([x.reshape(6, 6), jnp.cos(x).reshape(6, 6)], np.random.default_rng(seed), 0)


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 12), marks=pytest.mark.exhaustive)])
def test_random_programs_agree_with_jax(seeds, toolchain, tmp_path):
    programs = [random_program(seed) for seed in seeds]
    (tmp_path / "random.c").write_text(source(programs))
    run = toolchain.program([tmp_path / "random.c"], flags=[])
    for position, program in enumerate(programs):
        with jax.enable_x64(True):
            compiled = (
                jax.jit(flat(program)).lower(ORDINARY[0]).compile({"xla_backend_optimization_level": 0})
            )
            expected = [compiled(row) for row in ORDINARY[:4]]
        np.testing.assert_allclose(run(ORDINARY[:4], position)[:, :-1], expected, rtol=1e-9, atol=1e-9)
