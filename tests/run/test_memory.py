from bids_jtvmpm.planning.discovery import discover
from bids_jtvmpm.run.memory import peak_memory
from bids_jtvmpm.settings import Settings
from tests.running import run


def estimate(dataset, **options):
    settings = Settings(**options)
    return peak_memory(discover(dataset.root, settings)[0], settings)


def test_fitted_air_raises_the_usual_memory_up_to_the_most(dataset):
    default, with_air = estimate(dataset), estimate(dataset, resampling="model")
    assert default.usual < with_air.usual == with_air.most == default.most


def test_too_little_memory_is_refused_and_a_doubtful_amount_is_named(dataset):
    usual, most = (value / 1e9 for value in estimate(dataset))
    enough, doubtful, too_little = (
        run(dataset.root, "--dry-run", "--mem-gb", allowed)
        for allowed in (1.01 * most, (usual + most) / 2, 0.99 * usual)
    )
    assert enough.code == doubtful.code == 0
    assert "may need" in doubtful.text and "may need" not in enough.text
    assert too_little.code and "Raise --mem-gb" in too_little.text
