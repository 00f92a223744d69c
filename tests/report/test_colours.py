import numpy as np
import pytest

from bids_jtvmpm.report.colours import colour_map


@pytest.mark.parametrize(("name", "highest"), [("R1", (3, 19, 38)), ("R2star", (3, 19, 39))])
def test_rates_take_the_reversed_maps_of_the_consensus(name, highest):
    """``highest`` is the first colour of Crameri's Lipari or Navia."""
    colours = colour_map(name)
    np.testing.assert_allclose(colours(1.0, bytes=True)[:3], highest, atol=1)
    brightness = colours(np.linspace(0, 1, 20))[:, :3] @ [0.2126, 0.7152, 0.0722]
    assert (np.diff(brightness) < 0).all()
    assert not any(colours(np.array([np.nan]), bytes=True)[0, :3])
