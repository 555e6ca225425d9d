"""A process keeps only so many compiled programs, and the numbers that they hold as constants are JAX's own."""

import gc
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr
from support import compilations

from jbgp._base import programs
from jbgp._base.fixed_normals import fixed_normals
from jbgp._base.precision import run


@pytest.fixture(autouse=True)
def own_programs(monkeypatch):
    monkeypatch.setattr(programs, "_PROGRAMS", programs._Programs())


@jax.jit
def waves(x):
    return jnp.cumsum(jnp.sin(x)) @ jnp.cos(x)


def test_the_program_that_was_used_longest_ago_is_dropped_and_the_users_are_not(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    users_own = jax.jit(lambda x: x + 1)
    users_own(1.0)
    for size in (1, 2, 1, 3):
        run(waves, np.ones(size))
    with compilations() as compiled:
        users_own(1.0)
        run(waves, np.ones(1))
        run(waves, np.ones(3))
        assert not compiled
        run(waves, np.ones(2))
        assert len(compiled) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's memory maps")
def test_dropped_programs_give_their_memory_maps_back(monkeypatch, own_garbage):
    def growth(sizes):
        gc.collect()
        before = programs.memory_maps()
        for size in sizes:
            run(waves, np.ones(size))
        gc.collect()
        return programs.memory_maps() - before

    run(waves, np.ones(9))
    unbounded = growth(range(10, 25))
    monkeypatch.setattr(programs, "MOST_MAPS", unbounded)
    assert unbounded >= 15 and growth(range(25, 40)) < unbounded / 2


@settings(max_examples=5)
@given(st.text(max_size=8), st.integers(0, 1000))
def test_fixed_normals_come_from_the_bits_of_jaxs_generator(purpose, batch):
    key = jax.random.fold_in(jax.random.key(zlib.crc32(purpose.encode()) >> 1, impl="threefry2x32"), batch)
    with jax.threefry_partitionable(True):
        bits = np.asarray(jax.random.bits(key, (50,), jnp.uint32))
    assert_allclose(ndtr(fixed_normals(purpose, batch, 50)), bits / 2**32, atol=2**-23)
