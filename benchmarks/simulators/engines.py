"""The simulators. Each gives one series for each row of its inputs, of `STEPS` responses unless it says otherwise."""

import dataclasses
import random
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from jbgp._demonstration import outbreak_counts

STEPS = 40
WAVE_MEMORY = 0.8
_TIMES = np.arange(1, STEPS + 1)


def queue(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether the server of an M/G/1 queue, started empty, is busy."""
    import ciw

    Y = np.zeros((len(X), STEPS))
    for series, (arrival, service, variation) in zip(Y, X, strict=True):
        ciw.seed(int(generator.integers(2**31)))
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(arrival)],
            service_distributions=[ciw.dists.Gamma(variation**-2, service * variation**2)],
            number_of_servers=[1],
        )
        simulation = ciw.Simulation(network, tracker=ciw.trackers.SystemPopulation())
        simulation.simulate_until_max_time(STEPS + 1)
        times, present = np.array(simulation.statetracker.history).T
        series[:] = present[np.searchsorted(times, _TIMES, side="right") - 1] > 0
    return Y


def epidemic(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether over 5% of a random 6-regular graph of 200 nodes is infected."""
    import EoN
    import networkx

    Y = np.zeros((len(X), STEPS))
    for series, (transmission, recovery, share) in zip(Y, X, strict=True):
        graph = networkx.random_regular_graph(6, 200, seed=random.Random(int(generator.integers(2**31))))
        times, _, infected, _ = EoN.fast_SIR(graph, transmission, recovery, rho=share, tmax=STEPS + 1, rng=generator)
        series[:] = infected[np.searchsorted(times, _TIMES, side="right") - 1] > 10
    return Y


def cartpole(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether a pole is still up after three frames a step, under a noisy bang-bang controller."""
    from gymnasium.envs.classic_control import CartPoleEnv

    Y, cart = np.zeros((len(X), STEPS)), CartPoleEnv()
    for series, (gain, noise, length) in zip(Y, X, strict=True):
        cart.length, cart.polemass_length = length, cart.masspole * length
        state, frames = cart.reset(seed=int(generator.integers(2**31)))[0], 0
        for error in noise * generator.normal(size=3 * STEPS):
            state, _, fallen, _, _ = cart.step(int(state[2] + gain * state[3] + error > 0))
            if fallen:
                break
            frames += 1
        series[: frames // 3] = 1
    return Y


def wave_logit(X: np.ndarray, steps: int = STEPS) -> np.ndarray:
    """After a 0. The wave's time, width and height each follow an input."""
    when, width, height = X.T[..., None]
    position = (np.arange(1, steps + 1) / steps - 0.25 - 0.5 * when) / (0.12 + 0.15 * width)
    return -2.5 + 5 * np.exp(-(position**2)) + 1.5 * (height - 0.5)


def wave(X: np.ndarray, generator: np.random.Generator, steps: int = STEPS) -> np.ndarray:
    Y = np.zeros((len(X), steps + 1))
    for step, logit in enumerate(wave_logit(X, steps).T):
        Y[:, step + 1] = generator.random(len(X)) < expit(logit + WAVE_MEMORY * Y[:, step])
    return Y[:, 1:]


def oscillator(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether a kicked, damped spring, released at −1, is seen above its rest through a noisy gauge."""
    period, damping, noise = X.T
    state, Y = np.full(len(X), -1 + 0j), np.zeros((len(X), STEPS))
    for step in range(STEPS):
        state = state * np.exp(2j * np.pi / period - damping) + 0.05j * generator.normal(size=len(X))
        Y[:, step] = state.real + noise * generator.normal(size=len(X)) > 0
    return Y


def outbreak(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether over 20 of 200 people are ill, on each of the 30 days of the README's outbreak."""
    ill, _ = outbreak_counts(generator, *X.T)
    return (ill > 20).astype(float)


def fishery(X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Whether a harvested stock, which breeds poorly when it is small, is above 40. Only the first four inputs act."""
    growth, capacity, harvest, weather = X.T[:4]
    stock = np.full(len(X), 60)
    Y = np.zeros((len(X), STEPS))
    for step in range(STEPS):
        rate = (0.1 + 0.4 * growth) * (stock / (stock + 15) - stock / (100 + 100 * capacity))
        shock = (0.02 + 0.1 * weather) * generator.normal(size=len(X))
        stock = generator.poisson(stock * np.exp(rate + shock - 0.2 * harvest))
        Y[:, step] = stock > 40
    return Y


@dataclasses.dataclass(frozen=True)
class Simulator:
    """`facts` are what its user knows of it, as options of `jbgp.fit`."""

    run: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    box: tuple[tuple[float, float], ...]
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)


SIMULATORS = {
    "queue": Simulator(queue, ((0.2, 1.0), (0.3, 1.5), (0.3, 1.5))),
    "SIR": Simulator(epidemic, ((0.04, 0.25), (0.08, 0.3), (0.005, 0.04))),
    "CartPole": Simulator(cartpole, ((0.0, 0.3), (0.05, 0.5), (0.25, 1.0)), {"initial": 1, "absorbing": 0}),
    "wave": Simulator(wave, ((0.0, 1.0),) * 3),
    "oscillator": Simulator(oscillator, ((6.0, 14.0), (0.0, 0.03), (0.2, 0.6))),
}


EVERY_SIMULATOR = SIMULATORS | {
    "README": Simulator(outbreak, ((0.4, 1.0), (0.1, 0.3))),
    "fishery": Simulator(fishery, ((0.0, 1.0),) * 12),
}
