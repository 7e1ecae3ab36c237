"""One training step, likelihood plus gradient, against peers; and the peak memory of large exact problems."""

import argparse
from collections.abc import Callable

import gpytorch
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from linear_operator import to_linear_operator
from measuring import describe_machine, median_seconds, print_table, timed, with_peak_gib
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from torch import Tensor

import gpytorch_complex as gc

NUM_DIMS = 5
LARGEST_FOR_SLOW_PEERS = 2000


def data(n: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    x = torch.randn(n, NUM_DIMS, dtype=torch.complex128)
    return x, x[:, 0] * x[:, 1].abs() + 0.1 * torch.randn(n, dtype=torch.complex128)


def kernel_of(form: str) -> gc.kernels.ComplexKernel:
    if form == "real":
        return gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(RBFKernel()))
    return gc.kernels.ConvolutionKernel(NUM_DIMS)


def our_model(form: str, n: int) -> gc.ComplexExactGP:
    return gc.ComplexExactGP(*data(n), gc.ComplexGaussianLikelihood(), covar_module=kernel_of(form))


class DenseEmbeddingGP(gpytorch.models.ExactGP):
    """The same kernel, handed to GPyTorch as a plain 2n x 2n matrix."""

    def __init__(self, form: str, x: Tensor, y: Tensor) -> None:
        super().__init__(x, torch.view_as_real(y).flatten(), gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel_of(form)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = to_linear_operator(self.kernel(x).to_dense())
        return gpytorch.distributions.MultivariateNormal(x.real.new_zeros(2 * len(x)), covariance)


class BatchOfTwoGP(gpytorch.models.ExactGP):
    """Re and Im as two independent real GPs."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        two = torch.Size([2])
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=two)
        super().__init__(torch.view_as_real(x).flatten(1), torch.view_as_real(y).T, likelihood)
        self.kernel = ScaleKernel(RBFKernel(batch_shape=two), batch_shape=two)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(2, len(x)), self.kernel(x))


def step_of(model: gpytorch.models.ExactGP, max_cholesky_size: int = 10**9) -> Callable[[], None]:
    """Return a function that computes the model's marginal likelihood and its gradient once."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.double())

    def step() -> None:
        model.zero_grad()
        with gpytorch.settings.max_cholesky_size(max_cholesky_size):
            (-mll(model(*model.train_inputs), model.train_targets).sum()).backward()

    return step


def scikit_learn_step(x: Tensor, y: Tensor) -> Callable[[], object]:
    peer = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(), optimizer=None)
    peer.fit(torch.view_as_real(x).flatten(1).numpy(), torch.view_as_real(y).numpy())
    return lambda: peer.log_marginal_likelihood(peer.kernel_.theta, eval_gradient=True)


def floor_step(form: str, x: Tensor) -> Callable[[], Tensor]:
    """Return a function that factorises and inverts the covariance, which is the least that a dense step needs."""
    with torch.no_grad():
        matrix = kernel_of(form).covariance(x) + torch.eye(len(x))
    matrix = matrix.real.contiguous() if form == "real" else matrix
    return lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def compare(form: str, n: int) -> list[object]:
    """Return the table's row for one kind of kernel and one size. The slow peers run only on small sizes."""
    x, y = data(n)
    is_small = n <= LARGEST_FOR_SLOW_PEERS
    steps = {"ours": step_of(our_model(form, n)), "floor": floor_step(form, x)}
    if is_small and form == "real":
        steps |= {"sklearn": scikit_learn_step(x, y), "batch": step_of(BatchOfTwoGP(x, y))}
    if is_small:
        steps["dense"] = step_of(DenseEmbeddingGP(form, x, y))
    seconds = median_seconds(steps, 5 if is_small else 1)
    ours = seconds["ours"]
    ratios = [f"{seconds[name] / ours:.1f}" if name in seconds else "" for name in ("dense", "batch", "sklearn")]
    return [form, n, f"{ours:.3f}", *ratios, f"{ours / seconds['floor']:.2f}"]


def one_step(n: int) -> str:
    """Take one step, for its memory. The first table has its time."""
    step_of(our_model("real", n))()
    return ""


def predict(n: int, num_test: int, grad: bool) -> str:
    """Return the seconds that the variance at many points takes."""
    model = our_model("real", n).eval()
    x = 0.9 * data(num_test)[0]
    with torch.set_grad_enabled(grad):
        return f"{timed(lambda: model(x).variance)[1]:.1f}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 2000, 8000])
    parser.add_argument("--test-points", type=int, default=10**6)
    args = parser.parse_args(arguments)
    describe_machine()
    print_table(
        ["K", "n", "step (s)", "dense embedding / ours", "batch of two / ours", "scikit-learn / ours", "ours / floor"],
        [compare(form, n) for form in ("real", "complex") for n in args.sizes],
    )
    n = max(args.sizes)
    tasks = {f"real-K step, n = {n}": (one_step, n)}
    for grad in (False, True):
        name = f"mean and variance at {args.test_points} points, n = 1000, gradients {'on' if grad else 'off'}"
        tasks[name] = (predict, 1000, args.test_points, grad)
    results = {name: with_peak_gib(*task) for name, task in tasks.items()}
    print_table(["task", "seconds", "peak GiB"], [[k, s, f"{gib:.2f}"] for k, (s, gib) in results.items()])


if __name__ == "__main__":
    main()
