"""Follow the remedy in a message word for word, as far as the plan."""

import json

from bids_jtvmpm.maps.reading import read_acquisition
from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.settings import Settings


def plans(dataset, **options):
    return discover(dataset.root, Settings(**options))


def codes(plan):
    return {note.code: note for note in plan.notes}


def advised(dataset, text, flag):
    """Return the flag, and a file with the JSON that the message gives for it."""
    content, _ = json.JSONDecoder().raw_decode(text.split(f"{flag}: ", 1)[1])
    return flag, dataset.option_file(content, f"{flag.strip('-')}.json")


def followed(dataset, flag, *words):
    """Return the plan that a refusal's advice leads to, after reading all of its images."""
    (refusal,) = plans(dataset)
    (problem,) = refusal.problems
    assert all(word in problem for word in words), problem
    (plan,) = plans(dataset, **{flag[2:].replace("-", "_"): advised(dataset, problem, flag)[1]})
    assert "R1" in plan.maps() and read_acquisition(plan, 1).echoes
    return plan
