"""Marginal likelihoods of a level or a line under normal AR(1) noise, for many blocks at once."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from jaxcp import blocks
from jaxcp.blocks._trend import Trend
from jaxcp.models._automatic_noise import mean_square, resolution
from jaxcp.models._automatic_search import Search

_LEVEL_VARIANCE = 2.0  # of the prior, as a multiple of the total variance
_TRUST = 4  # The first estimate of the noise counts as this many residuals.
_LEAST_NOISE = 1e-10  # Below this share of the total variance, running sums lose the noise.


class Setting(NamedTuple):
    """A model for standardised values.

    Attributes:
        slope: The prior standard deviation of the rise over the whole series; 0 for a level.
        phi: The correlation of successive noise.
        noise: The typical variance of the noise.
        shape: The prior's shape for each block's variance. A large one holds it at `noise`.
    """

    slope: float
    phi: float
    noise: float
    shape: float

    @property
    def kappa(self) -> float:
        return min(self.noise, 1) / _LEVEL_VARIANCE

    def block(self, centre: float, spread: float, span: float) -> blocks.Block:
        """The same model in the data's units, where time runs over `span` steps."""
        shared = centre, self.kappa, self.shape, self.shape * self.noise * spread**2
        if self.slope:
            return Trend(*shared, self.noise * (span / self.slope) ** 2, self.phi)
        return blocks.OrnsteinUhlenbeck(*shared, self.phi) if self.phi else blocks.Normal(*shared)


@dataclasses.dataclass
class LeastSquares:
    """Generalised least squares for every candidate block of standardised values."""

    search: Search

    def __post_init__(self) -> None:
        times, values = self.search.times, self.search.values
        self.span = float(times[-1] - times[0] + 1)
        self.columns = np.stack([np.ones(len(times)), (times - times.mean()) / self.span, values])
        self.rounding = resolution(values) ** 2 / 12
        self._least_noise = max(2 * self.rounding, _LEAST_NOISE)
        self._first, self._second = (mean_square(np.diff(values, order)) for order in (1, 2))
        self._products: dict[float, np.ndarray] = {}

    def noise(self, phi: float, steep: bool) -> float:
        """The variance implied by the first differences, or under steep slopes by the second."""
        square = self._second / (3 - phi) if steep else self._first
        return max(square / 2, self._least_noise) / (1 - phi)

    def refined(self, setting: Setting, cuts: np.ndarray) -> Setting:
        """Take the noise from residuals, which frequent changes do not inflate."""
        residuals = self.residuals(setting, cuts)
        freedom = max(len(residuals) - (len(cuts) + 1) * (2 if setting.slope else 1), 0)
        noise = (residuals @ residuals + _TRUST * setting.noise) / (freedom + _TRUST)
        return setting._replace(noise=max(float(noise), self._least_noise / (1 - setting.phi)))

    def _whitened(self, phi: float) -> tuple[Float[np.ndarray, "3 size"], np.ndarray]:
        """The columns less what the previous value predicts, and the log variance of that."""
        kept = np.append(0, phi ** np.diff(self.search.times))
        left = 1 - kept**2
        return (self.columns - kept * np.roll(self.columns, 1, 1)) / np.sqrt(left), np.log(left)

    def _block_products(self, phi: float) -> Float[np.ndarray, "7 blocks"]:
        """The cross products of 1, time and value, then the log determinant."""
        if phi not in self._products:
            i, j = np.triu_indices(3)
            rows, log_variance = self._whitened(phi)
            terms = np.vstack([rows[i] * rows[j], log_variance])
            # A block's first value has no predecessor.
            starts = self.search.edges[:-1]
            raw = self.columns[:, starts]
            opening = np.vstack([raw[i] * raw[j], np.zeros(len(starts))]) - terms[:, starts]
            self._products[phi] = self.search.totals(terms) + opening.take(self.search.cells[0], 1)
        return self._products[phi]

    def log_marginals(self, setting: Setting) -> Float[np.ndarray, " blocks"]:
        """What `setting.block` gives each block, less a charge for any rounding."""
        ones, time, value, time_time, time_value, squares, log_det = self._block_products(
            setting.phi
        )
        search, precision = self.search, ones + setting.kappa
        gain, squares = precision / setting.kappa, squares - value**2 / precision
        if setting.slope:
            start = self.columns[1, search.edges[search.cells[0]]]
            slope_kappa, elapsed = setting.noise / setting.slope**2, time - start * ones
            spread = time_time - start * (time + elapsed) - elapsed**2 / precision
            spread = np.maximum(spread, 0) + slope_kappa
            squares -= (time_value - value * (start + elapsed / precision)) ** 2 / spread
            gain *= spread / slope_kappa
        # Without the charge, a density on tied values could exceed any probability.
        squares = np.maximum(squares, 0) + search.counts * self.rounding / (1 - setting.phi**2)
        scale, halves = setting.shape * setting.noise, np.arange(len(search.values) + 1) / 2
        by_count = gammaln(setting.shape + halves) - halves * np.log(2 * np.pi * scale)
        misfit = (setting.shape + search.counts / 2) * np.log(1 + squares / (2 * scale))
        return (by_count - by_count[0])[search.counts] - misfit - (log_det + np.log(gain)) / 2

    def best_cuts(self, setting: Setting) -> np.ndarray:
        return self.search.best_cuts(self.log_marginals(setting))

    def residuals(self, setting: Setting, cuts: np.ndarray) -> Float[np.ndarray, " size"]:
        """The whitened residuals of each block's least squares fit."""
        rows = self._whitened(setting.phi)[0]
        rows[:, cuts] = self.columns[:, cuts]
        parts = []
        for part in np.split(rows, cuts, axis=1):
            design, values = part[: 2 if setting.slope else 1].T, part[2]
            parts.append(values - design @ np.linalg.lstsq(design, values)[0])
        return np.concatenate(parts)
