"""The pattern that is read from a trace, against the Jacobian at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse

import jaxstep
from jaxstep._tracing.programs import Trace
from jaxstep._tracing.sparsity import _given, pattern_for

SIZE, RNG = 240, np.random.default_rng(0)
INDEX, OTHER = RNG.integers(0, SIZE, (2, 300))
SPARSE = RNG.normal(size=(100, SIZE)) * (RNG.random((100, SIZE)) < 0.02)


def pattern_of(F, *inputs):
    return pattern_for("auto", False, Trace.of(F, *inputs, jnp.zeros(SIZE)), list(inputs))


@jax.custom_jvp
def with_own_rule(x):
    """Its body has no derivative at all."""
    return jax.lax.stop_gradient(x**3 + jnp.roll(x, 1) / 2)


with_own_rule.defjvps(lambda dx, _, x: 3 * x**2 * dx + jnp.roll(dx, 1) / 2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "F",
    [
        lambda x: jnp.diff(jnp.pad(x, 1), 2) * jnp.exp(x),
        lambda x: jnp.roll(x, 5) * x[::-1] + x[7],
        lambda x: x[INDEX] * jnp.sin(x[(OTHER + 1) % SIZE]),
        lambda x: jnp.zeros(SIZE).at[INDEX].add(x[OTHER] ** 2) + x,
        lambda x: x.at[jnp.array([3, 9])].set(x[:2] * x[20:22]).at[100:110].set(1.0),
        lambda x: jnp.take(x, jnp.array([0, 5, 999]), fill_value=2.0),
        lambda x: jnp.linalg.norm(x.reshape(-1, 4, 3).transpose(2, 0, 1), axis=2),
        lambda x: jnp.einsum("eij,ej->ei", x.reshape(-1, 2, 3), x.reshape(-1, 3)[40:]),
        lambda x: np.arange(1.0, 7).reshape(2, 3) @ x.reshape(3, -1),
        lambda x: jnp.convolve(x, jnp.array([1.0, -2, 3]), "same"),
        lambda x: jnp.where(x > 0, jnp.roll(x, 1), jax.nn.softplus(jnp.roll(x, -1))),
        lambda x: jax.lax.cond(x[0] > 0, lambda: x[1:], lambda: x[:-1]),
        lambda x: jax.vmap(lambda k: jax.lax.dynamic_slice(x, (k,), (2,)).prod())(INDEX),
        lambda x, matrix=jax_sparse.BCOO.fromdense(SPARSE): matrix @ x,  # noqa: B008
        lambda x: with_own_rule(x) + jax.nn.relu(jnp.abs(x[::-1])),
        lambda x: {"a": x * jnp.floor(x.sum() + 0.5), "b": jnp.ones(3), "c": jnp.tile(x[:3], 2)},
    ],
)
def test_the_pattern_is_exact_and_its_colours_give_every_entry(F):
    def flat(x):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(F(x))]), None

    points = jnp.asarray(RNG.normal(size=SIZE)) * jnp.array([[1], [-1]])
    pattern, jacobians = pattern_of(F), jax.jit(jax.vmap(jax.jacfwd(lambda x: flat(x)[0])))(points)
    found = np.zeros(pattern.shape)
    found[pattern.rows, pattern.columns] = 1
    np.testing.assert_array_equal(found, np.any(jacobians != 0, axis=0))
    found[pattern.rows, pattern.columns] = jax.jit(lambda p, x: p.linearise(flat, x)[1])(
        pattern, points[0]
    )
    np.testing.assert_allclose(found, jacobians[0], rtol=1e-5)
    assert pattern.colour_count < 30


@pytest.mark.parametrize(
    "F",
    [
        lambda x: x - x.mean(),
        jnp.cumsum,
        jnp.sort,
        lambda x: x[jnp.int32(x) % SIZE],
        lambda x: np.ones((SIZE, SIZE)) @ x,
        lambda x: jax.lax.scan(lambda c, a: (a, c), 0.0, x)[1],
    ],
)
def test_what_is_dense_or_cannot_be_told_has_no_pattern(F):
    assert pattern_of(F) is None


def test_a_pattern_is_remembered_for_just_the_indices_that_it_was_read_from():
    def F(index, weights, x):
        return weights * x[index]

    first = pattern_of(F, INDEX, np.ones(300))
    assert pattern_of(F, INDEX.copy(), np.zeros(300)) is first
    np.testing.assert_array_equal(pattern_of(F, OTHER, np.ones(300)).columns, OTHER)
    assert jax.eval_shape(lambda index: pattern_of(F, index, np.ones(300)), INDEX) is None
    for start in range(2):
        assert pattern_of(lambda x, start=start: x[start : start + 9]).columns[0] == start


def test_a_pattern_is_read_again_when_a_float_moves_an_index():
    times = np.arange(float(SIZE))
    for speed in 0.99, 0.5:
        pattern = pattern_of(lambda x, speed=speed: jnp.interp(speed * times, times, x))
        assert int(speed * 200.5) in pattern.columns[pattern.rows == 200]


def chain(x):
    return 3 * x + jnp.roll(x, 1) ** 3 / 9 - 1


def pattern_without(row, column):
    matrix = np.eye(SIZE) + np.roll(np.eye(SIZE), -1, 1)
    matrix[row, column] = 0
    return matrix


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
@pytest.mark.parametrize("entry", [(7, 6), (0, SIZE - 1), (100, 100), (5, 90)])
def test_an_entry_that_a_pattern_lacks_is_found_in_any_units(entry, unit):
    units = jnp.ones(SIZE).at[entry[1]].set(unit)
    pattern = _given(pattern_without(*entry), (SIZE, SIZE), True)
    found = find_missing(pattern, units, units * RNG.uniform(1, 2, SIZE))
    assert tuple(found) == (entry if entry != (5, 90) else (-1, -1))


@jax.jit
def find_missing(pattern, units, x):
    return pattern.missing_entry(lambda x: chain(x / units), x)


def test_rounding_is_not_taken_for_a_missing_entry():
    def cancelling(x):
        return 1e5 * jnp.sin(x) - (1e5 - 1) * jnp.sin(x) + jnp.roll(x, 1)

    pattern, x = pattern_of(cancelling), jnp.asarray(RNG.normal(size=SIZE))
    assert tuple(jax.jit(lambda x: pattern.missing_entry(cancelling, x))(x)) == (-1, -1)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [jaxstep.root, jaxstep.least_squares])
def test_a_solve_fails_and_names_an_entry_that_its_pattern_lacks(solve):
    result = solve(chain, jnp.zeros(SIZE), sparsity=pattern_without(7, 6))
    assert result.status == jaxstep.Status.BAD_SPARSITY
    assert "row 7 and column 6" in str(result)


@pytest.mark.slow
def test_a_fit_through_a_custom_rule_has_the_errors_of_the_whole_jacobian():
    def residuals(x):
        return with_own_rule(x) - 1.5, x - np.linspace(0.9, 1.1, SIZE)

    fit = jaxstep.least_squares(residuals, jnp.ones(SIZE), absolute_sigma=True)
    jacobian = np.concatenate(jax.jacfwd(residuals)(fit.x), dtype=float)
    assert fit.success
    expected = np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    np.testing.assert_allclose(fit.standard_errors, expected, 1e-3)
