"""A filter over MPI ranks. Run it with `mpiexec -n 2 python examples/ranks.py`."""

from mpi4py import MPI

import clresample as clr

model = clr.smc.StochasticVolatility()
_, observations = model.simulate(100, rng=1)
result = clr.distributed.ParticleFilter(model, 2**20, MPI.COMM_WORLD, rng=1).run(observations)
if MPI.COMM_WORLD.rank == 0:
    print(f"log-likelihood on {MPI.COMM_WORLD.size} ranks: {result.log_likelihood:.9f}")
