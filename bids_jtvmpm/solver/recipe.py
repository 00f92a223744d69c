"""How each series enters the fit, and how the fit runs. This is decided once, and then only read.

The command and the API both make a ``Recipe``, prepare their series by its entries, and solve it.
The memory estimate, the sidecars and quality control read the same recipe.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from .problem import Series, Shape

# (intercept, decay) for 1 mm voxels, chosen on simulated heads between the lowest error and the
# lowest bias. Methods not listed have no prior.
_LAMBDAS_AT_1MM = {"jtv": (275.0, 0.077), "tikhonov": (270.0, 0.054)}
PRIORS = tuple(_LAMBDAS_AT_1MM)
METHODS = (*PRIORS, "nlls", "loglin")
TOLERANCE, MAX_ITERATIONS = 1e-3, 50


def default_lambdas(method: str, spacing: Sequence[float], shape: Shape) -> tuple[float, float]:
    """Return the (intercept, decay) λ that give each voxel the same prior at any size in mm."""
    # An axis of one voxel has no differences, so its spacing does not count.
    spacings = [h for h, size in zip(spacing, shape, strict=True) if size > 1] or list(spacing)
    mean_squared_size = len(spacings) / sum(1 / h**2 for h in spacings)  # harmonic, in mm²
    intercept, decay = _LAMBDAS_AT_1MM[method]
    # Three digits, so that rounding in a header does not give participants different weights.
    return float(f"{intercept * mean_squared_size:.3g}"), float(f"{decay * mean_squared_size:.3g}")


@dataclass(frozen=True)
class Entry:
    """How one series enters the fit, if it does not lie on the grid of the maps.

    Attributes
    ----------
    resampling : ``sinc``, ``cubic`` or ``trilinear`` reslice it. With ``model`` it stays where it
        is, and the fit interpolates the maps to it; only a warp makes a sinc reslice it.
    point_spread : as in ``Series``. It then keeps its voxel size, and is only turned, by a sinc.
    slice_axis : the axis across 2D slices. A sinc would ring along it, and is linear there.
    """

    resampling: str
    point_spread: tuple[str, ...] | None = None
    slice_axis: int | None = None

    @classmethod
    def of(
        cls,
        method: str,
        resampling: str,
        same_size: bool,
        point_spread: tuple[str, ...] | None = None,
        slice_axis: int | None = None,
    ) -> "Entry":
        """Return the entry of a series. It depends on the protocol alone, and not on the motion.

        ``resampling`` is what the user asks for: ``auto``, ``sinc`` or ``model``. ``same_size``
        tells whether the series' voxels have the size of the maps', which a sinc needs.
        """
        if resampling == "auto" and slice_axis is None and method != "loglin":
            resampling = "sinc"
        by_sinc = resampling == "sinc" and same_size
        if method not in PRIORS:
            # A fit through an interpolation or a blur would undo it, and amplify the noise.
            return cls("sinc" if by_sinc else "cubic")
        if point_spread:
            return cls("sinc", point_spread, slice_axis)
        return cls("sinc") if by_sinc else cls("model", slice_axis=slice_axis)


TRILINEAR = Entry("trilinear")  # for starting values and pictures


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One entry for each series, and the options of ``fit_estatics``, which explains them.

    ``likelihood`` and ``lambdas`` may be ``auto`` until the data have settled them. These also tell
    whether the model ``interpolates`` any series, which it does only if that has moved.
    """

    entries: tuple[Entry, ...]
    method: str
    likelihood: str
    lambdas: tuple[float, float] | str | None = None
    refit: bool = False
    skip_air: bool = False
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    interpolates: bool = False

    def settled_by(self, series: Sequence[Series]) -> "Recipe":
        """Return the recipe with what its prepared series show: their floor and their position."""
        likelihood, channels = self.likelihood, {one.channels for one in series}
        if likelihood == "auto" and (self.as_hmri or channels == {None}):
            likelihood = "gauss"
        elif likelihood == "auto":
            likelihood = "rice" if channels == {1} else "chi"
        interpolates = any(one.interpolated for one in series)
        return dataclasses.replace(self, likelihood=likelihood, interpolates=interpolates)

    @property
    def filters(self) -> bool:
        """Whether a Wiener filter follows the refit. It needs white noise in every series."""
        return self.refit and not self.interpolates

    @property
    def has_prior(self) -> bool:
        """Whether the fit is regularised."""
        return self.method in PRIORS

    @property
    def as_hmri(self) -> bool:
        """Whether the data count as they are: not rounded, not weighed, and with their floor."""
        return self.method == "loglin"

    @property
    def weighs_series(self) -> bool:
        """Whether a series loses weight where it disagrees with the others."""
        return not self.as_hmri

    @property
    def resampling(self) -> str:
        """One word for all entries. A sinc is named only if every series takes it."""
        others = [entry.resampling for entry in self.entries if entry.resampling != "sinc"]
        return others[0] if others else "sinc"

    @property
    def pilot(self) -> "Recipe | None":
        """The further fit from which the unbiased values start, if this one cannot serve.

        They are a linear step from their start, which must have little noise and keep its
        edges. hMRI's fit gets none, so that its tables describe its own maps.
        """
        if self.method in ("jtv", "loglin"):
            return None
        return dataclasses.replace(self, method="jtv", lambdas=None, refit=False)
