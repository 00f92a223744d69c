"""Fit objects that are no healthy head by the defaults, and by loglin beside them.

For each region and map it prints the error, in percent, of loglin's median, of the default map's
median and of its unbiased mean. It ends with the rows in which the unbiased mean is clearly worse
than loglin, and fails if there is one that no warning has announced.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests import objects
from tests.objects import AIR, MPM, TWO_ANGLES, Scene, coordinates, megre, ring
from tests.running import run, table

CLEARLY_WORSE = 3.0  # percentage points
GREY, WHITE, FLUID = (8000, 0.65, 16, 0.85), (6900, 1.05, 21, 1.7), (10000, 0.25, 2, 0.02)


def brain_with(inclusions, radius=6.0, **scanner):
    """Return white matter with a cortex, fluid, and a ring of balls of other tissues."""
    x, y, z = coordinates((72, 72, 48), 1.2)
    distance = np.sqrt(x**2 + y**2 + (1.5 * z) ** 2)
    labels = np.select([distance < 7, distance < 34, distance < 39], [3, 2, 1], 0)
    for label, across in enumerate(ring(x, y, len(inclusions), 20), 4):
        labels[np.hypot(across, z) < radius] = label
    scanner = {"sigma": 30, "texture": 0.02} | scanner
    return Scene(labels, [AIR, GREY, WHITE, FLUID, *inclusions], 1.2, **scanner)


def tumour():
    """Oedema, a core that has taken up gadolinium, necrosis, and a cellular part."""
    parts = [(8800, 0.5, 10, 0.6), (8500, 2.6, 22, 0.6), (9600, 0.33, 5, 0.1), (8300, 0.6, 14, 0.9)]
    return brain_with(parts, 8)


def iron_at_7t():
    """Nuclei with ever more iron, in a B1 field that falls from 135 % to 55 %."""
    x, y, z = coordinates((72, 72, 48), 1.2)
    b1 = 0.5 + 0.85 * np.exp(-(x**2 + y**2 + z**2) / 2 / 19**2)
    nuclei = [(7500, 0.75, rate, 1.1) for rate in (50, 80, 120, 170)]
    return brain_with(nuclei, sigma=16, tesla=7, b1=b1, b1_noise=0.01)


def small_lesions():
    return brain_with([(8000, 0.7, 14, 0.8), (8800, 0.5, 9, 0.4), (7300, 0.9, 19, 1.3)], 3)


def many_channels():
    return brain_with([(7500, 0.9, 40, 1.2)], sigma=14, channels=16)


OBJECTS = {
    "tubes in water": objects.tubes_in_water,
    "tubes in a bottle": objects.still_tubes,
    "specimen in buffer": objects.specimen,
    "specimen in buffer, MPM": lambda: objects.specimen(protocol=MPM, sigma=26),
    "specimen in buffer, 12 channels": lambda: objects.specimen(None, TWO_ANGLES, 12, 12),
    "specimen in a fluid without signal": lambda: objects.specimen(AIR, megre(30), 8, 25),
    "bleeds at 7 T": objects.bleeds,
    "iron at 7 T": iron_at_7t,
    "tumour": tumour,
    "small lesions": small_lesions,
    "a sum of 16 squares": many_channels,
}


def compare(scene, folder, seed):
    """Return the default's warnings, and (map, label, three errors) for each region."""
    root = scene.write(folder, seed).root
    loglin, default = (
        run(root, "--atlas", folder / "labels.nii", "--method", k, out=folder / k, figures=False)
        for k in ("loglin", "jtv")
    )
    columns = (loglin, "median"), (default, "median"), (default, "unbiased_mean")
    rows = []
    for name in objects.COLUMNS:
        errors = [scene.errors(table(one.path("stats.tsv")), name, key) for one, key in columns]
        rows += [(name, k, *(100 * one.get(k, np.nan) for one in errors)) for k in errors[0]]
    return list(default.findings()), rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, unannounced = parser.parse_args().seed, []
    for title, make in OBJECTS.items():
        scene = make()
        with tempfile.TemporaryDirectory() as folder:
            warnings, rows = compare(scene, Path(folder), seed)
        print(f"\n{title}: {', '.join(warnings) or 'pass'}\n  map, truth, loglin, map, unbiased")
        for name, label, loglin, median, unbiased in rows:
            truth = scene.tissues[label][objects.COLUMNS[name]]
            print(f"  {name:7}{truth:7g}{loglin:+8.1f}{median:+8.1f}{unbiased:+8.1f}")
            # In a fluid, percentages of an R2* or MTsat near 0 say nothing.
            is_measurable = truth > {"R2star": 4, "MTsat": 0.2}.get(name, 0)
            if is_measurable and not warnings and not abs(unbiased) < abs(loglin) + CLEARLY_WORSE:
                unannounced.append(f"{title}: {name} of {truth:g} is off by {unbiased:+.1f} %")
    print("\nClearly worse than loglin, with a pass:", *unannounced or ["nothing"], sep="\n  ")
    return bool(unannounced)


if __name__ == "__main__":
    sys.exit(main())
