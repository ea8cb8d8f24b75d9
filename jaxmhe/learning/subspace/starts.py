"""The subspace models from which a search for the likeliest one starts."""

import math

import numpy as np

from jaxmhe.learning.subspace import realisation
from jaxmhe.learning.subspace.autoregression import Products
from jaxmhe.learning.subspace.realisation import Innovations


class Starts:
    def __init__(self, products: Products) -> None:
        self._products = products
        self._lags = products.best_lags()
        self._states: dict[int, np.ndarray] = {}

    def usual(self, order: int) -> Innovations:
        return self._from_past(order, self._lags)

    def several(self, order: int) -> list[Innovations]:
        """A longer past sees slow modes better, and a shorter one has less noise."""
        lags = {self._allowed(order, round(share * self._lags)) for share in (0.25, 0.5, 1, 2, 4)}
        return [self._from_past(order, each) for each in sorted(lags)]

    def _allowed(self, order: int, lags: int) -> int:
        return min(max(lags, math.ceil(order / self._products.outputs) + 1), self._products.lags)

    def _from_past(self, order: int, lags: int) -> Innovations:
        lags = self._allowed(order, lags)
        if lags not in self._states:
            self._states[lags] = realisation.states(self._products, lags)
        return realisation.realise(self._products, self._states[lags][:order])
