"""`stein_summary` on real fits of the eight schools from each library, against means from quadrature.

    python benchmarks/sampler_inputs.py FOLDER [--only NAME ...]

It needs cmdstanpy with CmdStan, numpyro, pymc and nutpie, which adaptvr does not depend on. FOLDER keeps Stan's files.
"""

import argparse
import functools

import numpy as np
from stan_fits import compiled
from stan_posteriors import schools

import adaptvr as av

POSTERIOR = schools(np.random.default_rng(0), 8)
Y, SIGMA = POSTERIOR.data["y"], POSTERIOR.data["sigma"]


def cmdstanpy_fit(folder):
    options = {"seed": 0, "adapt_delta": 0.95, "save_diagnostics": True, "show_progress": False, "save_warmup": True}
    return compiled(folder, "schools").sample(POSTERIOR.data, **options), {}


@functools.cache
def pymc_model():
    import pymc as pm

    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau, z = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), pm.Normal("z", dims="school")
        pm.Normal("y", pm.Deterministic("theta", mu + tau * z, dims="school"), SIGMA, observed=Y)
    return model


def nutpie_fit(_):
    import nutpie

    options = {"store_gradient": True, "store_unconstrained": True, "target_accept": 0.95, "progress_bar": False}
    return nutpie.sample(nutpie.compile_pymc_model(pymc_model()), seed=0, chains=4, **options), {}


def pymc_fit(_):
    import pymc as pm

    options = {"idata_kwargs": {"include_transformed": True}, "target_accept": 0.95, "progressbar": False}
    return pm.sample(model=pymc_model(), chains=4, cores=1, random_seed=0, **options), {"scores": pymc_model()}


@functools.cache
def numpyro_fit(_):
    import jax
    import numpyro
    from numpyro import distributions as laws

    def model(sigma, y=None):
        mu, tau = numpyro.sample("mu", laws.Normal(0, 5)), numpyro.sample("tau", laws.HalfNormal(5))
        with numpyro.plate("school", len(sigma)):
            theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", laws.Normal()))
            numpyro.sample("y", laws.Normal(theta, sigma), obs=y)

    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    options = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "chain_method": "sequential"}
    mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), SIGMA, y=Y)
    return mcmc, {}


def jax_fit(folder, differentiated):
    """Draws in a dict, and a log-density of a dict, as BlackJAX has them."""
    import jax

    def log_density(at):
        tau = jax.numpy.exp(at["log_tau"])
        squares = ((Y - at["mu"] - tau * at["z"]) / SIGMA) ** 2 + at["z"] ** 2
        return at["log_tau"] - (squares.sum() + (at["mu"] ** 2 + tau**2) / 25) / 2

    draws = numpyro_fit(folder)[0].get_samples(group_by_chain=True)
    samples = {"z": draws["z"], "mu": draws["mu"], "log_tau": jax.numpy.log(draws["tau"])}
    return draws, {"samples": samples, "scores": jax.grad(log_density) if differentiated else log_density}


FITS = {
    "CmdStanPy": cmdstanpy_fit,
    "nutpie": nutpie_fit,
    "PyMC": pymc_fit,
    "NumPyro": numpyro_fit,
    "JAX density": functools.partial(jax_fit, differentiated=False),
    "JAX gradient": functools.partial(jax_fit, differentiated=True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=FITS, default=FITS)
    options, means = parser.parse_args(), POSTERIOR.means()
    print("| Fit | A row | Reliable rows | Most standard errors off | Median gain | Seconds |")
    for name in options.only:
        fit, arguments = FITS[name](options.folder)
        frame = (table := av.stein_summary(fit, rng=0, quantities=list(means), **arguments)).to_pandas()
        offs = (frame["mean"] - np.hstack(list(means.values()))) / frame["standard_error"]
        print(
            f"| {name} | {frame.index[-1]} | {frame['reliable'].sum()} of {len(frame)} | {offs.abs().max():.1f} "
            f"| {frame['gain'].median():,.0f} | {table.estimate.seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
