"""One rank of ranks.py. The model is stochastic volatility, with further states that just drift."""

import json
import sys
import time

from mpi4py import MPI

import clresample as clr

VOLATILITY = clr.smc.StochasticVolatility()


class Metered(MPI.Intracomm):
    sent = migrants = 0
    announcing = False

    def Alltoallv(self, sent, received):
        self.sent += sent[0].nbytes
        # The first message after the moments of a step has a row for each migrant.
        self.migrants += sum(sent[1][0]) * self.announcing
        self.announcing = False
        super().Alltoallv(sent, received)

    def Allreduce(self, sent, received):
        self.announcing = True
        super().Allreduce(sent, received)


def model_of(width):
    drift = f"for (int k = 1; k < {width}; k++) x[k] = 0.9 * x[k] + normal();"
    return clr.smc.Model(
        "x[0] = sigma * normal();" + drift,
        "x[0] = alpha * x[0] + sigma * normal();" + drift,
        "return log_normal(y[0], 0, beta * exp(x[0] / 2));",
        VOLATILITY.parameters,
        n_states=width,
    )


def measure(n, width, steps, replay):
    comm, y = Metered(MPI.COMM_WORLD), VOLATILITY.simulate(steps, 1)[1]
    model = VOLATILITY if width == 1 else model_of(width)
    particles = clr.distributed.ParticleFilter(model, n, comm, threshold=1, rng=1, replay=replay)
    particles.run(y[:4])
    particles.reset()
    comm.sent = comm.migrants = 0
    start = time.perf_counter()
    for each in y:
        particles.step(each)
    seconds = time.perf_counter() - start
    return [
        each / steps for each in (seconds, comm.allreduce(comm.sent), comm.allreduce(comm.migrants))
    ]


if __name__ == "__main__":
    found = [measure(*job) for job in json.loads(sys.argv[1])]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
