"""The families for continuous data: a level or a trend, under noise of several kinds."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxcp import blocks
from jaxcp.models._automatic_gaussian import LeastSquares, Setting
from jaxcp.models._automatic_search import NO_CUTS, Fitted, Search, Weighed

_GENTLE, _STEEP = 2.5, 20.0  # typical rises over the series, in its standard deviations
_SLOPE_CHARGE = 1.5  # in log evidence, for each change
_PHIS = (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997, 0.999)
# A changing variance has one of these priors: its shape, and its centre as a share of the noise.
_VARIANCE_PRIORS = ((2.0, 1.0), (1.1, 0.05))
_PERSISTENT = 0.7  # the correlation from which noise looks like a curve of its own
_COARSE_NOISE = 0.2  # as a share of the total variance
_COARSE_STEPS = 300  # Coarse noise forgets its past this many times over the series.
_FEW_CHANGES, _MANY_JUMPS = 4, 40  # as multiples of the number expected
_SKEW_FACTOR = 3

_SKEWED = (
    "Large values cluster in a way that looks like a change, but the values' ranks show none. So "
    "the variance in the model, and with it the estimate, is three times that of the noise."
)
_SMOOTH = (
    "The series is a smooth curve that straight lines only approximate, so the noise in the model "
    "was widened to keep just the changes that matter on the scale of the whole series."
)
_JUMPS = (
    "The series jumps about {} times, more often than its noise settles, so the jumps count as "
    "noise. To list them, give that many expected changes."
)


class Continuous:
    """The families with a steady or a changing variance. Nothing depends on the values' units."""

    def __init__(self, search: Search, changing: bool) -> None:
        self.changing, self.size = changing, len(search.values)
        self.centre, self.spread = float(search.values.mean()), float(search.values.std())
        # Rounding makes ties break the same way in any units.
        standardised = np.round((search.values - self.centre) / self.spread, 8)
        self.search = dataclasses.replace(search, values=standardised)
        self.fits = LeastSquares(self.search)
        self.held = max(self.size / 2, 2)  # a shape that holds all blocks to one variance
        self.phis = [phi for phi in _PHIS if phi <= max(0.95, 1 - 1 / self.size)]

    def _settings(self, slopes: Sequence[float], phis: Sequence[float]) -> list[Setting]:
        variances = _VARIANCE_PRIORS if self.changing else ((self.held, 1.0),)
        return [
            Setting(slope, phi, share * self.fits.noise(phi, slope == _STEEP), shape)
            for slope, phi, (shape, share) in itertools.product(slopes, phis, variances)
            if share == 1 or phi < _PERSISTENT  # A curve's every calm stretch is not a change.
        ]

    def weigh(self) -> list[Weighed]:
        """Each family's evidence is the average over its settings."""
        kinds = itertools.product([[0.0], [_GENTLE, _STEEP]], [[0.0], self.phis])
        families = [self._settings(slopes, phis) for slopes, phis in kinds]
        # Short blocks cannot show a slope, so without a charge lines would tie with levels.
        charge = _SLOPE_CHARGE * (self.search.cells[0] > 0)
        settings = itertools.chain(*families)
        evidence = self.search.log_evidence(
            np.stack([self.fits.log_marginals(s) - charge * bool(s.slope) for s in settings])
        )
        evidence -= self.size * np.log(self.spread)
        if not self.changing:  # The one variance was fitted, and pays as in Schwarz's rule.
            evidence -= np.log(self.held) / 2
        parts = np.split(evidence, np.cumsum([len(family) for family in families])[:-1], axis=1)
        return [
            Weighed.over(self._name(family[0]), part, partial(self._fitted, family))
            for family, part in zip(families, parts, strict=True)
        ]

    def _name(self, setting: Setting) -> str:
        name = ("trend" if setting.slope else "level") + " and variance" * self.changing
        return name + " with autocorrelated noise" * bool(setting.phi)

    def _fitted(self, family: list[Setting], number: int, unchanged: bool) -> Fitted:
        setting = family[number]
        cuts = NO_CUTS if unchanged else self.fits.best_cuts(setting)
        if not self.changing:
            setting = self.fits.refined(setting, cuts)
            cuts = NO_CUTS if unchanged else self.fits.best_cuts(setting)
        residuals = self.fits.residuals(setting, cuts)
        is_persistent, notes = setting.phi >= _PERSISTENT, ()
        if len(cuts) and (is_persistent or (setting.phi and self.changing)):
            setting, cuts, notes = self._tempered(setting, cuts)
        block = setting.block(self.centre, self.spread, self.fits.span)
        return Fitted(block, self.search.times[cuts], notes, residuals, is_persistent)

    def _tempered(self, setting: Setting, cuts: np.ndarray) -> tuple[Setting, np.ndarray, tuple]:
        """Where no family fits, evidence buys a closer fit with ever more changes. Stop that."""
        phi, expected, notes = setting.phi, self.search.mean_changes, []
        if setting.slope and setting.noise < _COARSE_NOISE:
            coarse_phi = min(phi, round(float(np.exp(-_COARSE_STEPS / self.size)), 4))
            coarse = Setting(_STEEP, coarse_phi, _COARSE_NOISE, 2.0)
            coarse_cuts = self.fits.best_cuts(coarse)
            if len(cuts) > _FEW_CHANGES * expected or len(coarse_cuts) >= len(cuts):
                setting, cuts, notes = coarse, coarse_cuts, [_SMOOTH]
        if len(cuts) > max(_MANY_JUMPS * expected, self.size * (1 - phi)):
            notes = [_JUMPS.format(len(cuts))]
            calm = [Setting(setting.slope, phi, 1.0, self.held) for phi in self.phis[::-1]]
            options = [(setting, self.fits.best_cuts(setting)) for setting in calm]
            setting, cuts = min(options, key=lambda option: len(option[1]))
        return setting, cuts, tuple(notes)


def widened(fitted: Fitted) -> Fitted:
    """A sum of skewed values strays farther than a normal one with the same variance."""
    block: Any = fitted.block
    return Fitted(dataclasses.replace(block, scale=_SKEW_FACTOR * block.scale), NO_CUTS, (_SKEWED,))


def constant(value: float) -> Weighed:
    """Values that are all alike have no scale, so the variance is a small arbitrary one."""
    scale = float(np.clip(1e-6 * (abs(value) or 1), 1e-150, 1e150)) ** 2
    fitted = Fitted(blocks.Normal(float(value), 0.25, 2, scale), NO_CUTS)
    return Weighed("constant", 0.0, 0.0, lambda _: fitted)
