"""Find the periods of a series, from its periodogram and from those that are expected."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcp._automatic._cycles import HARMONICS_TO_COMPARE, MOST_HARMONICS, Background, Period
from jaxcp._fourier import cycle_at

_MOST_PERIODS = 3
_SLOW_SWINGS = 40.0  # Noise can swing a few times, so a period pays this over its repeats.
_DOUBT = 6.0  # A first peak is kept despite so much against it, since the blocks are still rough.
_CLEAR = 2.0
_SLIGHT_SLIP = 0.1  # in cycles, over the whole series
_SMOOTH = 0.5  # a correlation of successive values
_FEWEST_REPEATS = 3.5  # Fewer are better read as changes, unless the period was expected.
_HARMONICS = 8
_GAINS = np.array([3.0, 30.0, 1000.0])[:, None]  # a harmonic's power over the noise's
_BAND = 14  # the fewest frequencies from which the noise's power is judged


class _Periodogram:
    """The evidence for a wave at each frequency, against the power at the frequencies around it."""

    def __init__(
        self, times: Float[np.ndarray, " size"], values: Float[np.ndarray, " size"]
    ) -> None:
        self.step = max((times[-1] - times[0]) / (16 * len(times)), 1)
        slots = np.round((times - times[0]) / self.step).astype(int)
        self.span = slots[-1] + 1.0
        self.size = 1 << int((8 if self.span < 20_000 else 1.5) * self.span).bit_length()
        power = abs(np.fft.rfft(np.bincount(slots, values), self.size)) ** 2
        width, edges = int(_BAND * self.size / self.span), [0]
        while edges[-1] + 2 * max(width, edges[-1] // 2) < len(power):
            edges.append(edges[-1] + max(width, edges[-1] // 2))
        bands = np.split(power, edges[1:])
        centres = [edge + len(band) / 2 for edge, band in zip(edges, bands, strict=True)]
        noise = np.interp(np.arange(len(power)), centres, [np.median(band) for band in bands])
        ratio = power / np.maximum(noise / np.log(2), 1e-12 * power.mean() + 1e-300)
        # The noise's power is itself uncertain, which gives the ratio heavy tails.
        tails = (_BAND + 1) * np.log((_BAND + ratio) / (_BAND + ratio / (1 + _GAINS)))
        self.log_factors = np.log(0.5 + 0.5 * (np.exp(tails.clip(max=600)) / (1 + _GAINS)).mean(0))

    def _comb(self, bins: np.ndarray) -> np.ndarray:
        """The log Bayes factor for a cycle with each of these fundamental frequencies."""
        slots = np.round(bins[:, None] * np.arange(1, _HARMONICS + 1)).astype(int)
        factors = np.where(
            slots < len(self.log_factors), self.log_factors.take(slots, mode="clip"), 0
        )
        return (factors.cumsum(1) - np.log(np.arange(1, _HARMONICS + 1))).max(1)

    def supports(self, period: float) -> bool:
        return bool(self._comb(np.array([self.size * self.step / period]))[0] > 1.5)

    def peaks(self) -> list[float]:
        """The best few periods, of those whose evidence is worth the number that were tried."""
        bins = np.arange(int(np.ceil(_FEWEST_REPEATS * self.size / self.span)), self.size // 2 + 1)
        if not len(bins):
            return []
        scores = self._comb(bins)
        found: list[int] = []
        for own in (scores, scores, self.log_factors[bins]):
            for earlier in found:
                own = np.where(abs(bins - earlier) < self.size / self.span, -np.inf, own)
            if own.max() > np.log(self.span / 2):
                found.append(bins[own.round(6).argmax()])
        return [float(self.size * self.step / own) for own in found]


def _refined(
    background: Background, others: list[Period], length: float, expected: list[Period]
) -> Period:
    """The likeliest period near this one: an expected one, a whole one, or the best fit."""
    times, error = background.times, np.inf
    span = np.ptp(times) + 1
    for _ in range(3):  # Gauss and Newton's method, in the frequency
        fit = background.fit([*others, Period(length)])
        own = fit.coefficients[-1]
        turning = np.arange(1, len(own) + 1)[:, None] * own[:, ::-1] * [1, -1]
        slope = cycle_at(times, [length], [turning]) * (times - times.mean())
        slope = background.cleaned(2 * np.pi * slope[:, None], fit.phi)[:, 0]
        if (information := slope @ slope) <= 1e-12 * (fit.residuals @ fit.residuals):
            break
        step = np.clip(slope @ fit.residuals / information, -0.5 / span, 0.5 / span)
        length, error = 1 / min(1 / length + step, 0.5), fit.residuals.std() / information**0.5
        if abs(step) < error / 2:
            break
    error = min(max(error, 1e-9 / span), 0.5 / span)
    log_unexpected = np.log(0.3 / np.log(span / _FEWEST_REPEATS)) - _SLOW_SWINGS * length / span
    options = [
        Period(float(length), log_unexpected + np.log(np.sqrt(2 * np.pi) * error * length)),
        Period(float(round(length)), log_unexpected - np.log(length)),
        *expected,
    ]

    def log_posterior(option: Period) -> float:
        # A cycle whose shape wanders can seem to slip a little, however small the error is.
        slip = abs(1 / option.length - 1 / length)
        squares = (slip / error) ** 2
        is_slight = slip * span < _SLIGHT_SLIP
        return option.log_prior - (3 * np.log1p(squares / 5) if is_slight else squares / 2)

    return max(options, key=log_posterior)


def _is_harmonic(period: float, of: float, span: float) -> bool:
    """Whether a series of this span can hardly tell the period from one of another's harmonics."""
    return abs(of / period - max(round(of / period), 1)) < 2.5 * of / span


def find_periods(
    background: Background, expected_lengths: Sequence[float], *, is_rough: bool = True
) -> list[Period]:
    """Add periods, one at a time, while the evidence rises. `is_rough` describes the blocks."""
    span = np.ptp(background.times) + 1
    lengths = [length for length in expected_lengths if 2 <= length <= span / 2]
    expected = [Period(length, np.log(0.4 / len(lengths))) for length in lengths]
    found: list[Period] = []
    current = background.fit(found)
    while len(found) < _MOST_PERIODS and current.residuals.any():
        spectrum = _Periodogram(background.times, current.residuals)
        peaks = spectrum.peaks()
        if is_rough and not found and current.phi > _SMOOTH:
            # The edges of a cycle may have passed for wild.
            raw = background.cleaned(background.values[:, None], 0)[:, 0]
            more = _Periodogram(background.times, raw).peaks()[:1]
            peaks += [p for p in more if all(abs(1 / p - 1 / q) > 0.2 / span for q in peaks)]
        peaks = [p for p in peaks if not any(_is_harmonic(p, own.length, span) for own in found)]
        options = [_refined(background, found, peak, expected) for peak in peaks]
        options += [
            period
            for period in expected
            if spectrum.supports(period.length)
            and not any(_is_harmonic(period.length, own.length, span) for own in found)
        ]
        distinct = {option.length: option for option in options}.values()
        fits = [background.shaped([*found, option], HARMONICS_TO_COMPARE) for option in distinct]
        bar = current.log_evidence + (-_DOUBT if is_rough and peaks and not found else _CLEAR)
        fit, option = max(fits, key=lambda pair: pair[0].log_evidence, default=(current, None))
        if option is None or fit.log_evidence < bar:
            break
        found.append(option)
        current = background.fit(found, MOST_HARMONICS) if option.length > 25 else fit
    return found
