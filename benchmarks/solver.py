"""Time the solver against NumPy, and against itself."""

import dataclasses
import tracemalloc

import numpy as np
from common import jobs, load, parser, peak_gb, report, timed
from threadpoolctl import threadpool_limits

from bids_jtvmpm import fit_estatics
from bids_jtvmpm.solver.tuning import choose_lambdas


def numpy_log_linear(series):
    """Fit by ordinary least squares: one logarithm and one matrix product."""
    times = np.concatenate([one.echo_times for one in series])
    members = np.repeat(np.eye(len(series)), [len(one.echoes) for one in series], axis=0)
    inverse = np.linalg.pinv(np.column_stack([members, -times])).astype(np.float32)
    logs = np.log(
        np.maximum(np.concatenate([one.echoes for one in series], dtype=np.float32), 1e-3)
    )
    solution = inverse @ logs.reshape(len(times), -1)
    return np.exp(solution[:-1]), solution[-1]


def traced(function):
    """Return the seconds and the peak of new memory."""
    tracemalloc.start()
    seconds, _ = timed(function, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--scaling", action="store_true", help="also stack the volume ten times")
    args = arguments.parse_args()
    data = load(jobs(args)[0])
    series, spacing = data.series, data.header.grid.spacing

    def fit(data=series, threads=args.threads, **options):
        return fit_estatics(data, spacing, skip_air=True, threads=threads, **options)

    iterations = len(fit().objective) - 1  # compiles too
    jtv, peak = timed(lambda: fit().converged, 5)[0], peak_gb()
    plain = timed(lambda: numpy_log_linear(series), 3)[0]
    report(
        voxels=data.header.grid.size,
        jtv_s=jtv,
        iterations=iterations,
        numpy_s=plain,
        jtv_over_numpy=jtv / plain,
        process_peak_gb=peak,
    )
    report(threads=args.threads, speedup=timed(lambda: fit(threads=1), 5)[0] / jtv)
    refit = timed(lambda: fit(refit=True), 4)[0] - jtv
    tuning = timed(lambda: choose_lambdas(series, data.recipe, spacing, args.threads), 2)[0]
    report(refit_over_jtv=refit / jtv, choosing_lambda_over_jtv=tuning / jtv)
    if args.scaling:
        # Mirrored copies, so that the larger volume has no seams that the smaller one lacks.
        padding = [(0, 0), (0, 9 * series[0].shape[0]), (0, 0), (0, 0)]
        large = [
            dataclasses.replace(
                one,
                echoes=np.pad(one.echoes, padding, "symmetric"),
                log_gain=np.pad(one.log_gain, padding[1:], "symmetric"),
            )
            for one in series
        ]
        ratios = np.divide(traced(lambda: fit(large)), traced(fit))
        report(ten_times_the_voxels={"time": ratios[0], "memory": ratios[1]})


if __name__ == "__main__":
    with threadpool_limits(1):  # as in the command, whose own threads use the CPUs
        main()
