"""GPyTorch's and linear_operator's own test cases, run on our kernels and operators."""

import unittest

import torch
from gpytorch import kernels as stock
from gpytorch.test import base_kernel_test_case
from linear_operator.test import linear_operator_test_case

from gpytorch_complex import kernels, operators


class KernelCase(base_kernel_test_case.BaseKernelTestCase):
    """A kernel that needs its number of columns gets active_dims wherever the suite gives none."""

    num_dims = None

    def build(self, num_dims, **kwargs):
        raise NotImplementedError

    def create_kernel_no_ard(self, **kwargs):
        if self.num_dims is None:
            return self.build(None, **kwargs)
        columns = kwargs.pop("active_dims", range(self.num_dims))
        return self.build(self.num_dims, active_dims=list(columns)[: self.num_dims], **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(**kwargs) if self.num_dims == 1 else self.build(num_dims, **kwargs)


def rbf(num_dims, batch_shape=()):
    return stock.RBFKernel(ard_num_dims=num_dims, batch_shape=torch.Size(batch_shape))


def wrapping(kind):
    return lambda d, **kw: kind(rbf(d, kw.get("batch_shape", ())), **kw)


KERNELS = {
    "RealValued": (None, wrapping(kernels.RealValuedKernel)),
    "Independent": (None, wrapping(kernels.IndependentKernel)),
    "Block": (None, wrapping(kernels.BlockKernel)),
    "Convolution": (2, lambda d, **kw: kernels.ConvolutionKernel(d, ard_num_dims=d, **kw)),
    "ComplexGaussian": (None, lambda d, **kw: kernels.ComplexGaussianKernel(ard_num_dims=d, **kw)),
    "Linear": (None, kernels.LinearKernel),
    "PhaseEquivariant": (2, kernels.PhaseEquivariantKernel),
    "Spectral": (2, lambda d, **kw: kernels.SpectralMixtureKernel(3, d, **kw)),
    "Szego": (1, lambda d, **kw: kernels.SzegoKernel(real_impulse_response=True, **kw)),
    "Resonance": (1, lambda d, **kw: kernels.ResonanceKernel(2, **kw)),
    "Mirrored": (1, lambda d, **kw: kernels.MirroredKernel(kernels.ResonanceKernel(2), **kw)),
    "Delayed": (1, lambda d, **kw: kernels.DelayedKernel(kernels.SzegoKernel(), **kw).initialize(delay=0.3)),
    "Scale": (None, lambda d, **kw: kernels.ScaleKernel(kernels.LinearKernel(d), **kw)),
    "WidelyLinear": (None, lambda d, **kw: kernels.WidelyLinearKernel(kernels.LinearKernel(d), **kw)),
    "Sum": (None, lambda d, **kw: kernels.LinearKernel(d, **kw) + wrapping(kernels.RealValuedKernel)(d, **kw)),
    "Product": (
        None,
        lambda d, **kw: kernels.LinearKernel(d, **kw) * wrapping(kernels.IndependentKernel)(d, **kw).conj(),
    ),
}
for _name, (_num_dims, _build) in KERNELS.items():
    _members = {"num_dims": _num_dims, "build": staticmethod(_build)}
    globals()[f"Test{_name}Kernel"] = type(f"Test{_name}Kernel", (KernelCase, unittest.TestCase), _members)


class OperatorCase(linear_operator_test_case.LinearOperatorTestCase):
    seed = 0
    should_test_sample = True
    should_call_lanczos_diagonalization = False
    should_call_cg = should_call_lanczos = False

    def create_linear_op(self):
        size = 3 * self.form.rows_per_point
        dtype = torch.complex64 if self.form is operators.ComplexOperator else torch.float32
        root = torch.randn(*self.batch_shape, size, size, dtype=dtype, generator=torch.Generator().manual_seed(1))
        return self.form.of(root @ root.mH / size + torch.diag(1 + torch.arange(size))).detach().requires_grad_(True)

    def test_eigh(self):
        """A proper embedding has each eigenvalue twice, so each pair of eigenvectors is fixed only up to a turn."""
        operator = self.create_linear_op()
        twin = self.create_linear_op()
        dense = self.evaluate_linear_op(twin)
        values, vectors = torch.linalg.eigh(operator)
        vectors = vectors.to_dense()
        expected = torch.linalg.eigvalsh(dense)
        torch.testing.assert_close(values.sort().values, expected)
        torch.testing.assert_close(dense @ vectors, vectors * values.unsqueeze(-2), rtol=0, atol=1e-4)
        torch.testing.assert_close(vectors.mT @ vectors, torch.eye(6).expand_as(dense), rtol=0, atol=1e-5)
        values.square().sum().backward()
        expected.square().sum().backward()
        torch.testing.assert_close(operator.storage.grad, twin.storage.grad, rtol=0, atol=1e-4)

    def test_sqrt_inv_matmul(self, has_left=True):
        """The stock reference differentiates `eigh`, which gives NaN on processors that find two eigenvalues equal."""
        operator = self.create_linear_op()
        twin = self.create_linear_op()
        root = self.evaluate_linear_op(twin)
        root = (root + root.mT) / 2
        inverse_root = torch.eye(6).expand_as(root)
        for _ in range(10):  # the iteration of Denman and Beavers
            root, inverse_root = (root + inverse_root.inverse()) / 2, (inverse_root + root.inverse()) / 2
        right = torch.randn(*operator.shape[:-1], 3)
        left = torch.randn(*operator.batch_shape, 2, 6)
        found = [operator.sqrt_inv_matmul(right)]
        expected = [inverse_root @ right]
        if has_left:
            found = operator.sqrt_inv_matmul(right, left)
            expected = [left @ inverse_root @ right, (left @ inverse_root).square().sum(-1)]
        for results in (found, expected):
            sum(result.square().sum() for result in results).backward()
        for each, wanted in zip([*found, operator.storage.grad], [*expected, twin.storage.grad], strict=True):
            self.assertAllClose(each, wanted, **self.tolerances["sqrt_inv_matmul"])

    def test_sqrt_inv_matmul_no_lhs(self):
        self.test_sqrt_inv_matmul(has_left=False)

    def evaluate_linear_op(self, operator):
        matrix = operator.matrix / 2
        if self.form is operators.ImproperOperator:
            return matrix
        turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        real = torch.kron(matrix.real.contiguous(), torch.eye(2))
        return real + torch.kron(matrix.imag.contiguous(), turn) if matrix.is_complex() else real


for _form in (operators.RealOperator, operators.ComplexOperator, operators.ImproperOperator):
    for _label, _shape in {"": (), "Batch": (3,), "MultiBatch": (3, 2)}.items():
        _name = f"Test{_form.__name__}{_label}"
        globals()[_name] = type(_name, (OperatorCase, unittest.TestCase), {"form": _form, "batch_shape": _shape})
