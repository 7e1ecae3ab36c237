"""Converting models to nested tensors and plain values, and back.

A module is stored as its class's name, its attributes, parameters, buffers, children and priors. It is rebuilt without
calling its constructor, so a user's own class needs no code for saving.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from sklearn.utils.metadata_routing import MetadataRequest
from torch import Tensor, nn

from .._compat.old_estimators import upgrade_estimator
from .._compat.private_api import (
    PRIOR_TRANSFORM_ATTRIBUTE,
    buffer_table,
    child_table,
    constraint_table,
    has_forward_hooks,
    parameter_table,
    prior_table,
)
from ..estimator import ComplexGPRegressor
from ..fingerprint import CACHES
from ..options import Options
from ..parameters import Accessor, Hyperparameter
from ..search.results.calibration import HeldOutCheck
from ..search.results.report import Report, Reports, Trial
from ..search.results.resonances import Resonance
from .classes import FUNCTIONS, class_named, name_of

_BOOKKEEPING = frozenset(vars(gpytorch.Module())) - {"training"}
"""The attributes that every module has, which its base class creates anew on loading."""
_REPORT_CLASSES = Report, Trial, Resonance, HeldOutCheck
"""The parts of a report, which are saved field by field."""
_SEQUENCES = {"list": list, "tuple": tuple, "size": torch.Size, "reports": Reports}
_PRIOR_ARGUMENTS = {"UniformPrior": {"a": "low", "b": "high"}}
"""The priors that keep a constructor's argument under another name."""


class Encoder:
    """The converter from an object to plain values.

    Each value that is not plain becomes a dictionary with a `kind`. An object that is shared is written once, and
    referred to by its number after that.
    """

    def __init__(self) -> None:
        self.numbers: dict[int, int] = {}

    def encode(self, value: Any, path: str) -> Any:
        """Return the value as tensors and plain values. `path` says where it is in the model, for error messages."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, complex, str, torch.dtype, torch.device):
            return value
        if id(value) in self.numbers:
            return {"kind": "reference", "number": self.numbers[id(value)]}
        if name := next((name for name, function in FUNCTIONS.items() if function is value), None):
            return {"kind": "function", "name": name}
        if isinstance(value, nn.Parameter | nn.Module):
            number = self.numbers[id(value)] = len(self.numbers)
            return {"number": number, **self._shared(value, path)}
        if isinstance(value, Tensor):
            return value.detach().resolve_conj().resolve_neg().clone()  # a view would drag its whole storage along
        if isinstance(value, np.ndarray):
            return {
                "kind": "array",
                "dtype": value.dtype.str,
                "shape": list(value.shape),
                "items": value.ravel().tolist(),
            }
        if isinstance(value, np.random.RandomState):
            return {"kind": "random_state", "state": self.encode(value.get_state(), path)}
        if kind := next((kind for kind, cls in _SEQUENCES.items() if type(value) is cls), None):
            return {"kind": kind, "items": [self.encode(item, f"{path}[{i}]") for i, item in enumerate(value)]}
        if isinstance(value, dict) and all(type(key) in (str, int) for key in value):
            return {"kind": "dict", "items": self._each(value, path)}
        if isinstance(value, MetadataRequest):
            requests = {method: part.requests for method, part in vars(value).items() if hasattr(part, "requests")}
            return {"kind": "metadata_request", "requests": self.encode(requests, path)}
        if isinstance(value, (Options, *_REPORT_CLASSES)):
            fields = (value._asdict() if hasattr(value, "_asdict") else {}) | getattr(value, "__dict__", {})
            return {"kind": "record", "class": name_of(type(value)), "fields": self._each(fields, path)}
        raise TypeError(
            f"Cannot save {path}, a {type(value).__name__}: a file holds tensors and plain values, never code. "
            "Make it a torch.nn.Module subclass, a method, or a plain value."
        )

    def _each(self, values: dict, path: str) -> dict:
        return {name: self.encode(value, f"{path}.{name}") for name, value in values.items()}

    def _shared(self, value: nn.Parameter | nn.Module, path: str) -> dict:
        """Return the fields of a parameter, a prior or a module."""
        if isinstance(value, nn.Parameter):
            return {"kind": "parameter", "value": value.detach().clone(), "requires_grad": value.requires_grad}
        name = name_of(type(value))
        if isinstance(value, Prior):
            return {"kind": "prior", "class": name, "arguments": self._each(_prior_arguments(value, path), path)}
        if has_forward_hooks(value):
            raise TypeError(f"Cannot save {path}: it has forward hooks, which are code. Remove them first.")
        attributes = {k: None if k in CACHES else v for k, v in vars(value).items() if k not in _BOOKKEEPING}
        has_state = type(value).get_extra_state is not nn.Module.get_extra_state
        return {
            "kind": "module",
            "class": name,
            "parameters": self._each(parameter_table(value), path),
            "buffers": self._each(buffer_table(value), path),
            "children": self._each(child_table(value), path),
            "attributes": self._each(attributes, path),
            "priors": {k: _attribute_read_by(v[1], value, f"{path}.{k}") for k, v in prior_table(value).items()},
            "extra_state": self.encode(value.get_extra_state(), path) if has_state else None,
        }


class Decoder:
    """The converter from what `Encoder` wrote back to objects. It may also build the given classes of the user's."""

    def __init__(self, user_classes: Iterable[type]) -> None:
        self.user_classes = list(user_classes)
        self.shared: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        """Return the object that a node stands for."""
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "reference":
                return self.shared[node["number"]]
            case "function":
                return FUNCTIONS[node["name"]]
            case "array":
                return np.array(node["items"], dtype=node["dtype"]).reshape(node["shape"])
            case "random_state":
                rng = np.random.RandomState()
                rng.set_state(self.decode(node["state"]))
                return rng
            case "dict":
                return self._each(node["items"])
            case "metadata_request":
                return _metadata_request(self.decode(node["requests"]))
            case "record":
                return self._record(node)
            case "parameter":
                return self.shared.setdefault(node["number"], nn.Parameter(node["value"], node["requires_grad"]))
            case "prior":
                return self.shared.setdefault(node["number"], self._class(node, Prior)(**self._each(node["arguments"])))
            case "module":
                return self._module(node)
        return _SEQUENCES[node["kind"]]([self.decode(item) for item in node["items"]])

    def _each(self, nodes: dict) -> dict:
        return {name: self.decode(node) for name, node in nodes.items()}

    def _class(self, node: dict, base: Any) -> Any:
        """Return the class that a node names, after checking that it derives from `base`."""
        cls = class_named(node["class"], self.user_classes)
        if not issubclass(cls, base):
            raise TypeError(f"{cls.__name__} is no {node['kind']}")
        return cls

    def _record(self, node: dict) -> Any:
        """Rebuild an estimator or a part of its report. An estimator of an earlier format version is upgraded."""
        cls = self._class(node, (Options, *_REPORT_CLASSES))
        fields = self._each(node["fields"])
        if issubclass(cls, _REPORT_CLASSES):
            return cls(**fields)
        estimator = cls.__new__(cls)
        vars(estimator).update(fields)
        if isinstance(estimator, ComplexGPRegressor):
            upgrade_estimator(estimator)
        return estimator

    def _module(self, node: dict) -> nn.Module:
        """Rebuild a module without calling its constructor."""
        cls = self._class(node, nn.Module)
        module = self.shared[node["number"]] = cls.__new__(cls)
        (gpytorch.Module if issubclass(cls, gpytorch.Module) else nn.Module).__init__(module)
        parameter_table(module).update(self._each(node["parameters"]))
        buffer_table(module).update(self._each(node["buffers"]))
        child_table(module).update(self._each(node["children"]))
        vars(module).update({k: v for k, v in self._each(node["attributes"]).items() if k not in _BOOKKEEPING})
        if isinstance(module, gpytorch.Module):
            constraint_table(module).update({k: v for k, v in child_table(module).items() if isinstance(v, Interval)})
        for name, attribute in node["priors"].items():
            accessor = _accessor(module, attribute)
            module.register_prior(name, child_table(module)[name], accessor.get, accessor.draw)
        if node["extra_state"] is not None:
            module.set_extra_state(self.decode(node["extra_state"]))
        return module


def _metadata_request(requests: dict[str, dict[str, Any]]) -> MetadataRequest:
    """Rebuild what scikit-learn's `set_fit_request` and its kin stored, from each method's aliases."""
    request = MetadataRequest(owner="the loaded estimator")
    for method, aliases in requests.items():
        for name, alias in aliases.items():
            getattr(request, method).add_request(param=name, alias=alias)
    return request


class _Attribute:
    """The getter and setter for a prior on a value that the module sets in its own way.

    `Accessor` serves the others.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def get(self, module: gpytorch.Module) -> Tensor:
        return getattr(module, self.name)

    def draw(self, module: gpytorch.Module, value: Tensor) -> None:
        module.initialize(**{self.name: value})

    set = draw  # the name in older pickles


def _accessor(module: nn.Module, name: str) -> Accessor | _Attribute:
    """Return the getter and setter for a prior on this attribute of the module."""
    is_ours = isinstance(getattr(type(module), name, None), Hyperparameter)
    is_bare = not hasattr(type(module), name) and f"raw_{name}" in parameter_table(module)
    return Accessor(name) if is_ours or is_bare else _Attribute(name)


class _Probe:
    """A stand-in for a module, which reveals the name of the attribute that a prior's closure reads."""

    def __getattr__(self, name: str) -> Accessor:
        return Accessor(name)


def _attribute_read_by(closure: Any, module: nn.Module, path: str) -> str:
    """Return the name of the hyperparameter that a prior is placed on. One on a computed value cannot be saved."""
    owner = getattr(closure, "__self__", None)
    if isinstance(owner, Accessor | _Attribute):
        return owner.name
    try:
        found = closure(_Probe())
    except (AttributeError, TypeError):
        found = None
    if not isinstance(found, Accessor) or _accessor(module, found.name).get(module).shape != closure(module).shape:
        raise TypeError(
            f"Cannot save {path}: it is placed on a computed value. Place it on a hyperparameter or property."
        )
    return found.name


def _prior_arguments(prior: Prior, path: str) -> dict[str, Any]:
    """Return the arguments with which the prior's constructor would build it again."""
    sources = {name: name for name in inspect.signature(type(prior)).parameters if name != "validate_args"}
    sources |= _PRIOR_ARGUMENTS.get(type(prior).__name__, {})
    if "transform" in sources:
        sources["transform"] = PRIOR_TRANSFORM_ATTRIBUTE
    if "scale_tril" in sources:  # one of three ways to say the same
        sources = {name: source for name, source in sources.items() if not name.endswith("_matrix")}
    if missing := [source for source in sources.values() if not hasattr(prior, source)]:
        raise TypeError(f"Cannot save {path}: {type(prior).__name__} does not keep its argument {missing[0]!r}.")
    return {name: getattr(prior, source) for name, source in sources.items()}
