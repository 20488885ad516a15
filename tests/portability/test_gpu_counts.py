"""The main schemes, samplers and filters ask no more of a GPU than docs/gpu.md says."""

import pytest
from gpu_counts import Counts, compiled, counts, record

import clresample as clr

pytestmark = pytest.mark.portability
SPARE_REGISTERS = 4  # versions of ptxas differ a little

MOST = {
    clr.Systematic(): Counts(3, 17.1, 72, 72, 9472),
    clr.Stratified(): Counts(3, 17.1, 72, 76, 9392),
    clr.Multinomial(): Counts(4, 26.1, 96, 74, 15536),
    clr.Residual(): Counts(8, 31.3, 80, 82, 15536),
    clr.Metropolis(): Counts(4, 96.1, 38, 38, 2120),
    clr.Butterfly(): Counts(3, 20.3, 64, 58, 12640),
}


@pytest.mark.parametrize("scheme", MOST, ids=repr)
def test_no_count_is_worse(scheme):
    most = MOST[scheme]
    most = most._replace(nvidia_registers=most.nvidia_registers + SPARE_REGISTERS)
    found = counts(scheme)
    assert found.bytes_a_particle >= 8  # a weight is read, and an ancestor written
    assert all(each <= limit for each, limit in zip(found, most, strict=True)), found


def filter_of(queue, n, scheme="systematic", threshold=1):
    model = clr.smc.StochasticVolatility()
    return clr.smc.ParticleFilter(model, n, scheme=scheme, threshold=threshold, rng=1, queue=queue)


def step(scheme):
    return lambda queue: filter_of(queue, 2**17 + 1, scheme).step(0.3)


def batch(n):
    return lambda queue: filter_of(queue, n).log_likelihood([0.3, -2.1], size=8)


def gamma(kind):
    return lambda queue: clr.random.Generator(kind(1, queue=queue)).gamma(2.5, size=2**16)


# The most launches, NVIDIA registers and AMD registers.
JOBS = {
    "step, systematic": (step("systematic"), 5, 72, 74),
    "step, stratified": (step("stratified"), 5, 72, 76),
    "step, multinomial": (step("multinomial"), 5, 96, 74),
    "filters of 256": (batch(256), 1, 142, 111),
    "filters of 1,024": (batch(1024), 1, 96, 107),
    "gamma, Philox": (gamma(clr.random.Philox), 1, 44, 56),
    "gamma, XORWOW": (gamma(clr.random.XORWOW), 2, 58, 64),  # the first seeds the streams
}


@pytest.mark.parametrize("name", JOBS)
def test_no_count_of_a_filter_or_sampler_is_worse(name):
    run, launches, nvidia, amd = JOBS[name]
    launched = record([run])
    found = [
        len(launched),
        *(max(x.registers for x in compiled(vendor, launched)) for vendor in ("nvidia", "amd")),
    ]
    most = launches, nvidia + SPARE_REGISTERS, amd
    assert all(each <= limit for each, limit in zip(found, most, strict=True)), found


def test_the_adaptive_butterfly_takes_fewer_launches_than_independent_multinomial():
    """The binary search of bench/resampling.py has the launches of the latter."""

    def launches(scheme):
        return len(record([lambda queue: filter_of(queue, 2**15, scheme, 0.6).step(0.3)]))

    assert launches(clr.Butterfly()) == 6 < launches(clr.Multinomial(False))
