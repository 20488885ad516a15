"""London's real series, and pypomp's filter of it.

The reports, the covariates and the fitted parameters are those that pypomp ships. Its report of
26 August 1955 is 0 where the paper has 76, which takes the log-likelihood from -3,802 to -3,823.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from london import DAYS, PARAMETERS
from pypomp.models import UKMeasles


def with_pypomp():
    """Return the reports, the inputs, and a function for pypomp's mean log-likelihood."""
    peer = UKMeasles.pomp("London", pypomp.PompParameters(PARAMETERS), model="001")
    starts = np.r_[peer.t0, peer.t0, peer.ys.index[:-1]][:, None] + np.arange(DAYS) / 365.25
    inputs = {
        name: np.interp(starts, peer.covars.index, peer.covars[name])
        for name in ("pop", "birthrate")
    }
    inputs["day"] = starts % 1 * 365.25
    struct = peer.to_struct()
    theta = jnp.array([[PARAMETERS[name] for name in struct.param_names]])
    run = jax.jit(
        lambda n, keys: pypomp.functional.pfilter(struct, theta, n, keys), static_argnums=0
    )

    def log_likelihood(n, filters=1):
        keys = jax.random.split(jax.random.key(0), (1, filters))
        return np.mean(np.asarray(run(n, keys)["logLik"]))

    return np.r_[np.nan, peer.ys["cases"]], inputs, log_likelihood
