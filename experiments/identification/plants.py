"""Random linear plants, and data from them. It is all NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal


class Plant(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def run(self, u: np.ndarray) -> np.ndarray:
        return signal.dlsim((*self, 1), u)[1]

    def hankel_values(self) -> np.ndarray:
        """Give how much each state matters to the response, the most first."""
        reached = linalg.solve_discrete_lyapunov(self.a, self.b @ self.b.T)
        seen = linalg.solve_discrete_lyapunov(self.a.T, self.c.T @ self.c)
        return np.sort(np.abs(np.linalg.eigvals(reached @ seen)) ** 0.5)[::-1]


def random_plant(random: np.random.Generator, order: int, inputs: int, outputs: int, direct: bool = False) -> Plant:
    """Its poles' sizes are 0.5 to 0.95, and its weakest state has at least a twentieth of the strongest's effect."""
    while True:
        blocks = []
        while (left := order - sum(map(len, blocks))) > 0:
            size = random.uniform(0.5, 0.95)
            angle = random.uniform(0.1, 2)
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            blocks.append(size * (turn if left > 1 and random.random() < 0.5 else np.eye(1)))
        b, c, d = (random.normal(size=shape) for shape in ((order, inputs), (outputs, order), (outputs, inputs)))
        plant = Plant(linalg.block_diag(*blocks), b, c, d * direct)
        values = plant.hankel_values()
        if values[-1] > 0.05 * values[0]:
            return plant


def measured(random: np.random.Generator, plant: Plant, u: np.ndarray, noise: float = 0.1) -> np.ndarray:
    """Disturb the inputs and the sensors with t₄ noise, whose scale is this share of each signal."""
    y = plant._replace(d=0 * plant.d).run(noise * u.std(0) * random.standard_t(4, u.shape)) + plant.run(u)
    return y + noise * y.std(0) * random.standard_t(4, y.shape)


def dirtied(random: np.random.Generator, y: np.ndarray, share: float = 0.02) -> np.ndarray:
    """Spike this share of the readings by 10 standard deviations, and lose as many."""
    draws = random.random(y.shape)
    spikes = 10 * y.reshape(-1, y.shape[-1]).std(0) * random.choice([-1, 1], y.shape)
    return np.where(draws < share, np.nan, y + spikes * (draws > 1 - share))
