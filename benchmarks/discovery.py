"""Time the planning of one participant, and of all, in datasets of 10 to 1,000."""

import functools
import json
import tempfile
from pathlib import Path

from common import report, timed

from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.settings import Settings


def write_names(root, participants):
    for name, flip, mt in (("PDw", 6, False), ("T1w", 21, False), ("MTw", 6, True)):
        for echo in range(1, 8):
            sidecar = json.dumps(
                {
                    "EchoTime": echo / 400,
                    "FlipAngle": flip,
                    "MTState": mt,
                    "RepetitionTimeExcitation": 0.025,
                }
            )
            for label in range(participants):
                stem = root / f"sub-{label}" / "anat" / f"sub-{label}_acq-{name}_echo-{echo}_MPM"
                stem.parent.mkdir(parents=True, exist_ok=True)
                stem.with_suffix(".json").write_text(sidecar)
                stem.with_suffix(".nii").touch()


def main():
    one, each = {}, {}
    for count in (10, 100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            write_names(Path(folder), count)
            plan = functools.partial(discover, Path(folder))
            one[count] = timed(functools.partial(plan, Settings(participant_label="5")), 20)[0]
            each[count] = timed(functools.partial(plan, Settings()))[0] / count
    report(
        one_participant_s=one, among_1000_over_10=one[1000] / one[10], all_s_per_participant=each
    )


if __name__ == "__main__":
    main()
