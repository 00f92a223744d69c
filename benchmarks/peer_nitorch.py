"""The nitorch side of peer.py. It runs in nitorch's own Python: PROBLEM.npz RESULT.npz."""

import importlib
import sys
import time

import numpy as np


def time_noise_estimates():
    """Return a list that collects the seconds of the noise estimates, which have no switch."""
    module = importlib.import_module("nitorch.tools.qmri.relax._estatics._preproc")
    estimate, seconds = module.estimate_noise, []

    def timed_estimate(*arguments, **options):
        start = time.perf_counter()
        result = estimate(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    module.estimate_noise = timed_estimate
    return seconds


def main(problem_path, result_path):
    import torch

    backend = importlib.import_module("nitorch").compiled_backend
    io, relax = (importlib.import_module(f"nitorch.tools.qmri.{name}") for name in ("io", "relax"))
    problem = np.load(problem_path)
    torch.set_num_threads(int(problem["threads"]))
    data = []
    for c, sigma in enumerate(problem["sigmas"]):
        series = io.GradientEchoMulti(torch.from_numpy(problem[f"echoes{c}"]))
        series.affine = torch.from_numpy(problem["affines"][c])
        series.te, series.noise = problem[f"times{c}"].tolist(), float(sigma) ** 2
        data.append(series)
    options = relax.ESTATICSOptions()
    options.preproc.register = False
    options.regularization.norm, options.regularization.factor = "jtv", problem["lambdas"].tolist()
    options.verbose = 0
    noise_seconds = time_noise_estimates()
    start = time.perf_counter()
    intercepts, decay = relax.estatics(data, None, opt=options)[:2]
    seconds = time.perf_counter() - start - sum(noise_seconds)
    volumes = np.stack([one.volume.numpy() for one in intercepts])
    np.savez(
        result_path,
        intercepts=volumes,
        r2star=decay.volume.numpy(),
        seconds=seconds,
        noise_seconds=sum(noise_seconds),
        backend=backend,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
