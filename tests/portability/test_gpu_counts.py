"""The main schemes ask no more of a GPU than docs/gpu.md says."""

import pytest
from gpu_counts import Counts, counts

import clresample as clr

pytestmark = pytest.mark.portability
SPARE_REGISTERS = 4  # versions of ptxas differ a little

MOST = {
    clr.Systematic(): Counts(4, 16.3, 62, 62, 18000),
    clr.Stratified(): Counts(4, 16.3, 66, 67, 17952),
    clr.Multinomial(): Counts(4, 17.3, 48, 70, 15600),
    clr.Residual(): Counts(8, 25.3, 56, 71, 15600),
    clr.Metropolis(): Counts(4, 96.0, 38, 38, 2184),
    clr.Butterfly(): Counts(5, 38.6, 62, 54, 20608),
}


@pytest.mark.parametrize("scheme", MOST, ids=repr)
def test_no_count_is_worse(scheme):
    most = MOST[scheme]
    most = most._replace(nvidia_registers=most.nvidia_registers + SPARE_REGISTERS)
    found = counts(scheme)
    assert found.bytes_a_particle >= 8  # a weight is read, and an ancestor written
    assert all(each <= limit for each, limit in zip(found, most, strict=True)), found
