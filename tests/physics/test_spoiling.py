import numpy as np
import pytest

from bids_jtvmpm import Contrast
from bids_jtvmpm.physics import spoiling

AT_3T = [Contrast(6, 0.025), Contrast(21, 0.025)]
AT_7T = [Contrast(6, 0.0195), Contrast(24, 0.0195)]


@pytest.mark.parametrize(
    ("contrasts", "spoiler", "tissue"),
    [
        (AT_3T, spoiling.Spoiler(137, ((26, 3.3876),)), spoiling.TISSUE_3T),
        (
            AT_7T,
            spoiling.Spoiler(144, ((18.35, 2.27), (-18.35, 2.27)) * 3 + ((-37.73, 1.52),)),
            spoiling.TISSUE_7T,
        ),
    ],
)
def test_simulation_gives_the_published_coefficients_to_four_decimals(contrasts, spoiler, tissue):
    found, published = (
        spoiling.simulated(contrasts, [spoiler] * 2, tissue, False),
        spoiling.listed(contrasts, False),
    )
    np.testing.assert_allclose(found.a + found.b, published.a + published.b, atol=5e-5, rtol=0)


def test_worked_values():
    corrected = spoiling.listed(AT_3T, False).correct(np.array([1, 0.6]), np.array([1, 1.2]))
    assert corrected == pytest.approx([1.010502, 0.613785], abs=1e-6)
    assert spoiling.listed(AT_7T, small_angle=True) is None
