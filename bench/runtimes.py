"""The PoCL wheel beside the system's PoCL, on a light filter and a heavy one."""

from functools import partial

import london
import london_peer
from harness import Report, ms, race

import clresample as clr
from clresample._runtime.devices import all_devices, open_queue
from clresample._runtime.hardware import is_pocl_wheel

if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    wheel = next(device for _, device in all_devices() if is_pocl_wheel(device))
    queues = {"wheel": open_queue(wheel), "system": clr.default_queue()}
    if queues["system"].device == wheel:
        raise SystemExit("Install the system's PoCL too: `apt install pocl-opencl-icd`.")
    volatility = clr.smc.StochasticVolatility()
    reports, covariates, _ = london_peer.with_pypomp()
    rows = []
    for case, model, n, y, inputs in [
        (
            "Volatility, 1,000 particles, 750 steps",
            volatility,
            1000,
            volatility.simulate(750, 1)[1],
            None,
        ),
        ("London measles, 5,000 particles, 730 weeks", london.MODEL, 5000, reports, covariates),
    ]:
        filters = {
            name: clr.smc.ParticleFilter(model, n, threshold=1, rng=1, queue=queue)
            for name, queue in queues.items()
        }
        times = race({name: partial(pf.run, y, inputs=inputs) for name, pf in filters.items()})
        rows.append([case, *map(ms, times.values()), f"{times['wheel'] / times['system']:.2f}"])
    report.table("runtimes", ["`run`", "The wheel, ms", "The system's, ms", "Ratio"], rows)
