"""The nitorch side of peer.py. It runs in nitorch's own Python: PROBLEM.npz RESULT.npz."""

import importlib
import sys
import time

import numpy as np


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
    start = time.perf_counter()
    intercepts, decay = relax.estatics(data, None, opt=options)[:2]
    seconds = time.perf_counter() - start
    volumes = np.stack([one.volume.numpy() for one in intercepts])
    np.savez(
        result_path,
        intercepts=volumes,
        r2star=decay.volume.numpy(),
        seconds=seconds,
        backend=backend,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
