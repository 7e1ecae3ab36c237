"""Properties of every kernel and of their compositions, over batch shapes and precisions."""

import torch
from cases import close, same_marginals
from gpytorch import kernels as stock
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpytorch_complex as gc
from gpytorch_complex import kernels

quick = settings(
    max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)

ANY_INPUT = [
    lambda d, b: kernels.RealValuedKernel(stock.RBFKernel(ard_num_dims=d, batch_shape=b)),
    lambda d, b: kernels.RealValuedKernel(stock.MaternKernel(1.5, batch_shape=b)),
    lambda d, b: kernels.RealValuedKernel(stock.RQKernel(ard_num_dims=d, batch_shape=b)),
    lambda d, b: kernels.ConvolutionKernel(d, batch_shape=b),
    lambda d, b: kernels.ComplexGaussianKernel(batch_shape=b),
    lambda d, b: kernels.IndependentKernel(stock.RBFKernel(batch_shape=b)),
    lambda d, b: kernels.BlockKernel(stock.MaternKernel(batch_shape=b)),
    lambda d, b: kernels.LinearKernel(d, batch_shape=b),
    lambda d, b: kernels.PhaseEquivariantKernel(d, batch_shape=b),
]
REAL_INPUT = [
    lambda d, b: kernels.SpectralMixtureKernel(2, d, nu=2.5, batch_shape=b),
    lambda d, b: kernels.SzegoKernel(batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.ResonanceKernel(2, batch_shape=b, active_dims=[d - 1]),
    lambda d, b: kernels.DelayProfileKernel([-0.2, 0.5], [0.3, 0.1], batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.RippleKernel(kernels.SzegoKernel(), batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.BurstKernel(kernels.SzegoKernel(), batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.PoleZeroKernel(kernels.SzegoKernel(), 2, batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.GainProfileKernel(kernels.SzegoKernel(), [-1, 1], [0, 1j], batch_shape=b, active_dims=[0]),
    lambda d, b: kernels.DelayedKernel(kernels.SzegoKernel(), batch_shape=b, active_dims=[0]),
]


@st.composite
def problems(draw, proper=False):
    """A kernel with random hyperparameters, inputs, targets, and the tolerance of their precision."""
    n = draw(st.integers(1, 4))
    d = draw(st.integers(1, 3))
    is_complex = draw(st.booleans())
    batch = torch.Size(draw(st.sampled_from([(), (), (n,), (d,), (2, n)])))
    leaves = st.builds(
        lambda build, b: build(d, b),
        st.sampled_from(ANY_INPUT + ([] if is_complex else REAL_INPUT)),
        st.sampled_from([torch.Size(), batch]),
    )
    if not proper:
        leaves |= leaves.map(kernels.WidelyLinearKernel) | (
            st.nothing() if is_complex else leaves.map(kernels.MirroredKernel)
        )

    def combined(parts):
        return (
            parts.map(lambda k: k.conj())
            | parts.map(lambda k: kernels.ScaleKernel(k, batch_shape=batch))
            | st.builds(lambda a, b: a + b, parts, parts)
            | st.builds(lambda a, b: a * b, parts, parts)
        )

    kernel = draw(st.recursive(leaves, combined, max_leaves=3))
    if draw(st.booleans()):
        kernel = stock.ScaleKernel(kernel, batch_shape=batch)
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    torch.manual_seed(draw(st.integers(0, 100)))
    for parameter in kernel.to(dtype).parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    x = torch.randn(*draw(st.sampled_from([(), batch])), n, d, dtype=dtype.to_complex() if is_complex else dtype) / 2
    return kernel, x, torch.randn(n, dtype=dtype.to_complex()), 1e-9 if dtype == torch.float64 else 2e-3


def predict(kernel, x, y, x_new):
    return gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), kernel).eval()(x_new)


@quick
@given(problems())
def test_hermitian_and_positive_semidefinite(problem):
    kernel, x, _, tolerance = problem
    matrix = kernel(x).to_dense()
    assert matrix.dtype == x.real.dtype and kernels.check_kernel(kernel, x)
    close(matrix.mT, matrix, tolerance)
    assert torch.linalg.eigvalsh(matrix).min() >= -tolerance * matrix.abs().max()


@quick
@given(problems())
def test_fast_equals_dense(problem):
    kernel, x, y, tolerance = problem
    operator = kernel(x).evaluate_kernel().add_jitter(0.5)
    dense = kernel(x).to_dense() + 0.5 * torch.eye(2 * len(y))
    rhs = torch.randn(*dense.shape[:-1], 3, dtype=dense.dtype)
    close(operator @ rhs, dense @ rhs, tolerance)
    close(operator.solve(rhs), torch.linalg.solve(dense, rhs), tolerance)
    normal = gc.ComplexGaussianLikelihood()(gc.ComplexMultivariateNormal(y * 0, kernel(x)))
    twin = torch.distributions.MultivariateNormal(normal.loc, (dense + dense.mT) / 2)
    close(normal.log_prob(y), twin.log_prob(torch.view_as_real(y).flatten()), tolerance)


@quick
@given(problems())
def test_diag_is_the_diagonal(problem):
    kernel, x, y, tolerance = problem
    diagonal = kernel(x).to_dense().diagonal(dim1=-2, dim2=-1)
    close(kernel(x, diag=True), diagonal, tolerance)
    close(kernel(x).diagonal(), diagonal, tolerance)
    close(gc.ComplexMultivariateNormal(y, kernel(x)).variance, diagonal.unflatten(-1, (-1, 2)).sum(-1), tolerance)


@quick
@given(problems(), st.data())
def test_slices_are_slices_of_the_dense_matrix(problem, data):
    kernel, x, y, tolerance = problem
    size = 2 * len(y)
    dense = kernel(x).to_dense()
    slices = st.integers(0, size - 1).flatmap(
        lambda a: st.builds(slice, st.just(a), st.integers(a + 1, size), st.sampled_from([None, None, 2]))
    )
    index = (..., data.draw(slices), data.draw(slices))
    if dense.dim() > 2 and isinstance(kernel, kernels.ComplexKernel) and data.draw(st.booleans()):
        index = (len(dense) - 1, *index)
    for operator in (kernel(x), kernel(x).evaluate_kernel()):
        close(operator[index].to_dense() + dense.abs().max(), dense[index] + dense.abs().max(), tolerance)


@quick
@given(problems(proper=True))
def test_a_proper_prediction_turns_with_the_targets(problem):
    kernel, x, y, tolerance = problem
    turned = predict(kernel, x, y * (0.6 + 0.8j), x + 0.1)
    plain = predict(kernel, x, y, x + 0.1)
    close(turned.mean, plain.mean * (0.6 + 0.8j), tolerance)
    close(turned.variance, plain.variance, tolerance)


@quick
@given(problems())
def test_the_order_of_points_does_not_matter(problem):
    kernel, x, y, tolerance = problem
    order = torch.randperm(len(y))
    same_marginals(predict(kernel, x[..., order, :], y[order], x + 0.1), predict(kernel, x, y, x + 0.1), tolerance)
