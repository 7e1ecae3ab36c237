"""BoTorch on the example's model. It runs apart from the tests, since importing BoTorch changes GPyTorch's settings."""

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch_match import Surrogate, reflection

import gpytorch_complex as gc

torch.manual_seed(0)
x = torch.rand(10, 2, dtype=torch.float64)
model = Surrogate(x, reflection(x))
gc.fit(model, restarts=1, tolerance=1e-2)

for shape in [(2, 1), (2, 2), (3, 2), (4, 3, 1), (4, 3, 2)]:
    candidates = torch.rand(*shape[:-1], 2, dtype=torch.float64)
    noise = torch.rand(shape, dtype=torch.float64)
    added = model.posterior(candidates, observation_noise=noise).variance - model.posterior(candidates).variance
    torch.testing.assert_close(added, noise.expand_as(added))

match = GenericMCObjective(lambda parts, X=None: -parts.square().sum(-1))
improvement = qLogNoisyExpectedImprovement(model, x, objective=match)
candidates = torch.rand(200, 1, 2, dtype=torch.float64, requires_grad=True)
values = improvement(candidates)
values.sum().backward()
assert candidates.grad.isfinite().all()
assert reflection(candidates[values.argmax()]).abs() < reflection(x).abs().median()
