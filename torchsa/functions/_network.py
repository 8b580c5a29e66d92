"""A neural network whose indices are known at any number of factors."""

from functools import partial
from typing import ClassVar

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from torchsa._api.problem import Problem
from torchsa._checks import MAX_FACTORS, number_between, whole_number
from torchsa._inputs.distributions import Normal
from torchsa._sampling.seeds import bit_stream
from torchsa.functions._function import Function
from torchsa.functions._relu_exact import of_relu_network

MAX_UNITS = 1024  # the exact indices take k · units² steps
STREAM = 0x72656C75  # no design uses this key, so a study may have its network's seed


class ReluNetwork(nn.Module):
    """Linear, ReLU, Linear, without biases: a model from [rows, k] to [rows].

    It has the answers of a `Function`, as float64 tensors on the CPU. They are those of the
    weights as they are when read, so they stay exact after training, a cast or a move.
    """

    # TorchScript would otherwise try to compile these.
    __jit_unused_properties__: ClassVar[list[str]] = (
        "problem mean variance first_order total_order second_order".split()
    )

    def __init__(self, hidden: np.ndarray, output: np.ndarray) -> None:
        super().__init__()
        self.hidden, self.activation, self.output = _layer(hidden), nn.ReLU(), _layer(output[None])
        names = (f"x{i + 1}" for i in range(hidden.shape[1]))
        self._problem = Problem(dict.fromkeys(names, Normal(0, 1)))
        self._solved: tuple[list[np.ndarray], Function] | None = None

    def forward(self, x: Tensor) -> Tensor:
        """Return the output for each row of `x`."""
        return self.output(self.activation(self.hidden(x))).squeeze(-1)

    @property
    def problem(self) -> Problem:
        """The factors for which the answers hold: all standard normal."""
        return self._problem

    @property
    def mean(self) -> Tensor:
        """The mean of the output."""
        return self._as_function().mean

    @property
    def variance(self) -> Tensor:
        """The variance of the output."""
        return self._as_function().variance

    @property
    def first_order(self) -> Tensor:
        """The first-order indices."""
        return self._as_function().first_order

    @property
    def total_order(self) -> Tensor:
        """The total indices."""
        return self._as_function().total_order

    @property
    def second_order(self) -> Tensor:
        """The second-order indices: a symmetric matrix with a zero diagonal."""
        return self._as_function().second_order

    def _as_function(self) -> Function:
        """The network with its present weights. It is solved again only if they have changed."""
        weights = self._weights()
        if self._solved is None or not all(map(np.array_equal, weights, self._solved[0])):
            exact = partial(of_relu_network, *weights)
            self._solved = weights, Function("relu_network", self._problem, _relus, weights, exact)
        return self._solved[1]

    def _weights(self) -> list[np.ndarray]:
        """Copies of both layers' weights, if the formula for the indices still holds for them."""
        layers = self.hidden, self.output
        if (
            type(self.activation) is not nn.ReLU
            or not all(isinstance(each, nn.Linear) and each.bias is None for each in layers)
            or (self.hidden.in_features, self.output.out_features) != (len(self._problem), 1)
        ):
            raise ValueError(
                "The exact values hold for Linear, ReLU, Linear from the problem's factors to one "
                "output, without biases, and a layer is no longer so. Change only the weights."
            )
        if any(each.weight.is_meta or not each.weight.isfinite().all() for each in layers):
            raise ValueError(
                "The network's weights are not all finite numbers, so it has no exact values. "
                "Load other weights, or make the network again."
            )
        hidden, output = (each.weight.detach().cpu().double().numpy().copy() for each in layers)
        return [hidden, output[0]]


def relu_network(k: int, *, decay: float = 0, units: int = 32, seed: int = 0) -> ReluNetwork:
    """Return a random network, the sum of v_a relu(w_a · x), on `k` standard normal factors.

    Args:
        k: The number of factors.
        decay: Factor i's weights are normal with a scale of i^-decay, before each w_a is scaled
            to length 1. At 0 all factors are alike; at 1 a few take most of the variance.
        units: The width of the hidden layer. Each v_a is normal with a variance of 1 / units.
        seed: Picks the weights, the same in every release. Torch's random state is not used.

    Returns:
        An `nn.Module` with the `.problem` and the exact values of a `Function`. They follow the
        weights through training and casts.

    Examples:
        >>> import torchsa as sa
        >>> network = sa.functions.relu_network(100, decay=1)
        >>> result = sa.sobol(network, network.problem, n=1024, seed=0)
        >>> bool((result.total_order - network.total_order).abs().max() < 0.05)
        True
    """
    k = whole_number("k", k, maximum=MAX_FACTORS)
    units = whole_number("units", units, maximum=MAX_UNITS)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    decay = 0.0 if decay == 0 else number_between("decay, if not 0,", decay, 0)
    bits = bit_stream(seed, STREAM).random_raw((k + 1, units)) >> np.uint64(12)
    normals = ndtri((bits + 0.5) * 2.0**-52)
    hidden = normals[1:].T * np.arange(1.0, k + 1) ** -decay
    hidden /= np.linalg.norm(hidden, axis=1, keepdims=True)
    return ReluNetwork(hidden, normals[0] / np.sqrt(units))


def _layer(weight: np.ndarray) -> nn.Linear:
    """The weights are rounded to float32, so that every default dtype gives the same network."""
    layer = nn.Linear(weight.shape[1], len(weight), bias=False, device="meta")  # draws nothing
    rounded = np.ascontiguousarray(weight, np.float32)
    layer.weight = nn.Parameter(torch.tensor(rounded, dtype=torch.get_default_dtype()))
    return layer


def _relus(x: Tensor, hidden: Tensor, output: Tensor) -> Tensor:
    return (x @ hidden.T).relu() @ output
