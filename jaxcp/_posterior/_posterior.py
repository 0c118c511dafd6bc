"""The result of `jaxcp.fit`, the same for every engine."""

import dataclasses
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxcp._posterior import _export, _summary
from jaxcp._posterior._change import SHARED, Change, SharedChange, Wanted, as_shared
from jaxcp._posterior._columns import (
    Column,
    decomposition,
    is_differenced,
    table_columns,
    uses_times,
)
from jaxcp._posterior._notes import ONE_STEP_A_ROW, as_flags
from jaxcp._posterior._partition import PartitionPosterior
from jaxcp._posterior._review import Outlier, review
from jaxcp.blocks import Columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Notes:
    """A field that takes the fit's notes, and adds those on the residuals when it is read."""

    def __get__(self, post: "Posterior | None", kind: type) -> tuple[str, ...]:
        if post is None:
            return ()
        notes = [*vars(post)["notes"], *post._review[1]]
        if uses_times(post.model):
            notes = [note.replace(f" {ONE_STEP_A_ROW}", "") for note in notes]
        return tuple(dict.fromkeys(notes))

    def __set__(self, post: "Posterior", notes: tuple[str, ...]) -> None:
        vars(post)["notes"] = notes


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(PartitionPosterior):
    """A posterior over change points, in NumPy arrays.

    For a multipartition model, what it inherits describes the union of the partitions.

    Attributes:
        y: The series.
        name: The series' name, if it had one.
        model: The model that was fitted.
        method: How, for example "exact" or "mcmc".
        columns: The names of a table's columns, if it had some.
        log_evidence: log p(y), or None where it is not available.
        partitions: For a multipartition model, each parameter's own partition.
        hyperparameters: Draws of each inferred hyperparameter, as (chains, draws).
        diagnostics: By quantity, its "r_hat", "ess" and "mcse"; or an engine's own figures.
        notes: Every approximation and caveat, in plain sentences. They include a cycle, a trend or
            dependence that the residuals show and the model lacks.
    """

    y: Float[np.ndarray, "n ..."]
    name: str | None
    model: Any
    method: str
    columns: tuple[str, ...] = ()
    log_evidence: float | None = None
    partitions: dict[str, PartitionPosterior] = dataclasses.field(default_factory=dict)
    hyperparameters: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    diagnostics: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    notes: _Notes = _Notes()
    # The estimate that is on the data's own scale.
    _level: str | None = "mean"
    # The options of `fit` that the automatic model chose for itself. No note offers them.
    _chosen: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["partitions"] = {
            name: part._with(_whole=self) for name, part in self.partitions.items()
        }

    @property
    def _is_observed(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.y).reshape(len(self.y), -1).all(1)

    @property
    def _own_partitions(self) -> dict[str, PartitionPosterior]:
        """Those of single parameters or series, without any that they share."""
        return {name: part for name, part in self.partitions.items() if name != SHARED}

    @property
    def _every_change(self) -> list[Change]:
        """The changes of each partition in turn."""
        return [change for part in self.partitions.values() or [self] for change in part.changes]

    @cached_property
    def _likelihood(self) -> Any:
        """The model; or, if it keeps its columns' blocks stacked, those blocks one by one."""
        own = getattr(self.model, "columns", None)
        return own if isinstance(own, Columns) else self.model

    @cached_property
    def _columns(self) -> list[Column]:
        if self.y.ndim > 1:
            return table_columns(self._likelihood, self.columns, self.y.shape[1], self.estimates)
        return [
            Column(self.name or "y", "", self._level if self._level in self.estimates else None)
        ]

    @cached_property
    def _relative(self) -> set[str]:
        is_signed = np.atleast_1d((self.y < 0).any(0))
        levels = zip(self._columns, is_signed, strict=True)
        names = {column.level for column, signed in levels if column.level and not signed}
        names |= {name for name in self.estimates if name.rpartition(".")[2] == "rate"}
        # A percentage of a probability would be taken for percentage points.
        return {name for name in names if not name.endswith("probability")}

    def _governing(self, name: str) -> PartitionPosterior:
        return next((part for part in self.partitions.values() if name in part.estimates), self)

    @cached_property
    def _shiftable(self) -> list[str]:
        """A line that only bends has no jumps, nor has one that no single partition governs."""
        columns = enumerate(self._columns)
        smooth = {
            column.level for number, column in columns if is_differenced(self._likelihood, number)
        }
        if self.partitions:
            smooth |= {name for name in self._drifting if self._governing(name) is self}
        return [name for name in self._measured if name not in smooth]

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        return decomposition(self.model, self.y, self.estimates) or (None, None)

    @property
    def cycle(self) -> Float[np.ndarray, "n ..."] | None:
        """What the fitted cycle adds to the level, in the data's units; `None` if there is none."""
        return self._decomposition[0]

    @property
    def adjusted(self) -> Float[np.ndarray, "n ..."] | None:
        """The series with the fitted cycle taken out; `None` if the model has no cycle."""
        return self._decomposition[1]

    @cached_property
    def _review(self) -> tuple[list[Outlier], list[str]]:
        return review(self)

    @property
    def outliers(self) -> list[Outlier]:
        """The values that the model set aside, and those that are wild, in order of time.

        A value is wild if it lies more than five robust standard deviations from the fitted level
        and cycle, or six in a million values. A model that has no level has no wild values.
        """
        return self._review[0]

    @cached_property
    def shared_changes(self) -> list[SharedChange]:
        """For correlated partitions, the changes that several take part in. Otherwise none."""
        if (shared := self.partitions.get(SHARED)) is None:
            return []
        own = {name: part.draws for name, part in self._own_partitions.items()}
        return [as_shared(change, shared.draws, own) for change in shared.changes]

    def only(
        self,
        direction: str | None = None,
        min_size: float | str | None = None,
        parameter: str | None = None,
    ) -> Self:
        """The same posterior, reporting only the changes of one direction or size.

        A change stays if one of its `shifts` fits. The summary, the plot and the exports follow
        suit, while the probabilities, the estimates and `segments()` stay as they are.

        Args:
            direction: "up" for rises or "down" for falls.
            min_size: The least size, in the parameter's units or as a percentage such as "10%".
            parameter: The parameter to judge, such as "variance", or a table's column. The default
                is the level, or every parameter if the model has no level.

        Returns:
            A posterior whose `changes` are those asked for, with a note that counts the others.

        Raises:
            ValueError: If an argument is not understood, or a percentage has no meaning.
        """
        wanted = Wanted.parse(direction, min_size, parameter)
        levels = {column.level for column in self._columns}
        if parameter is not None and not wanted.names(self._measured, levels):
            raise ValueError(
                f"the model has no parameter {parameter!r}, only {self._measured[:20]}"
            )

        def chosen(part: Any) -> Any:
            names = set(wanted.names(part._shiftable, levels))
            return part._with(changes=[c for c in part.changes if wanted.accepts(c, names)])

        parts = {name: p if name == SHARED else chosen(p) for name, p in self.partitions.items()}
        shown = chosen(self)._with(partitions=parts)
        left_out = len(self._every_change) - len(shown._every_change)
        note = f"Only {wanted} are listed" + (
            f", which leaves out {left_out}." if left_out else "."
        )
        return shown._with(notes=(*self.notes, note), _review=self._review)

    def _for_command_line(self) -> Self:
        """The same posterior, with notes that name flags in place of Python's options."""
        return self._with(notes=tuple(map(as_flags, self.notes)), _review=(self.outliers, []))

    def bands(self, level: float = 0.9, hpd: bool = False) -> dict[str, Float[np.ndarray, "2 n"]]:
        """Credible limits for each parameter at each time, from posterior draws.

        Args:
            level: The probability of each interval.
            hpd: Give the shortest intervals, in place of the central ones.

        Returns:
            By parameter, a row of lower limits and a row of upper ones.

        Raises:
            ValueError: If `level` is not strictly between 0 and 1.
        """
        return {name: paths.band(level, hpd) for name, paths in self._paths.items()}

    def summary(self) -> str:
        """When it changed, what changed, and how sure that is.

        Returns:
            Text to print: the model, a table of the changes, the outliers and the notes.
        """
        return _summary.as_text(_summary.summarise(self))

    def to_dict(self) -> dict[str, Any]:
        """The results as plain lists and numbers.

        Returns:
            The attributes under their own names, ready for JSON. Labels are text, NaN is `None`,
            and "hyperparameters" holds posterior means.
        """
        return _export.as_dict(self)

    def to_frame(self, level: float = 0.9) -> "pd.DataFrame":
        """The results as a table over time.

        Args:
            level: The probability of each band.

        Returns:
            A row for each time, with "y", "change", "change_prob", and each estimate beside its
            "NAME_lower" and "NAME_upper". A model with a cycle adds "cycle" and "adjusted".
        """
        return _export.as_frame(self, level)

    def plot(
        self,
        level: float = 0.9,
        hpd: bool = False,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        figsize: tuple[float, float] | None = None,
        panels: str | Sequence[str] | None = None,
    ) -> "Figure":
        """Draw the data, the estimates with their bands, and the change probabilities.

        Each reported change is a dashed line, with its interval shaded. Outliers are ringed.

        Args:
            level: The probability of the bands.
            hpd: Draw the shortest bands, in place of the central ones.
            ax: Axes to draw on, one for each panel. A single one gets the data by default.
            figsize: The width and height of a new figure, in inches.
            panels: What to draw, from the top: "data", "probability", "cycle", "adjusted", the name
                of an estimate, or the name of a table's column. By default a table of over eight
                columns is drawn as one image, above the columns that moved most clearly.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If a panel is unknown, or the axes are not one for each panel.
        """
        from jaxcp._posterior._plot import plot

        return plot(self, level, hpd, ax, figsize, panels)

    def to_html(self) -> str:
        """A report to pass on: the picture, the changes, the segments and the notes.

        Returns:
            One HTML page, which has no scripts and needs no other file.
        """
        from jaxcp._posterior._html import page

        return page([self])

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write `to_html()` to a file.

        Args:
            path: Where to write. A file that is there is replaced.

        Raises:
            OSError: If the file cannot be written.
        """
        from jaxcp._posterior._html import save_page

        save_page([self], path)

    def _repr_html_(self) -> str:
        from jaxcp._posterior._html import fragment

        return fragment(self)

    def forecast(self, horizon: int, level: float = 0.9, **options: Any) -> "pd.DataFrame":
        """Predict the next values, with intervals that allow for future changes.

        Args:
            horizon: How many times ahead.
            level: The probability of each central interval.
            **options: `num_samples` is the number of futures to simulate, and `key` their seed.
                `model` is the fitted model with covariates, exposures or times that go on into the
                future. A posterior that was loaded from a file always needs it.

        Returns:
            A row for each time, with the "median", the interval's "lower" and "upper" ends, and
            "changed_prob", the chance of a change by then. `attrs["notes"]` lists any caveats.

        Raises:
            TypeError: If the model cannot forecast.
            ValueError: If a loaded posterior is given another model than the one it was fitted by.
        """
        from jaxcp._forecast import forecast
        from jaxcp._posterior._file import require_saved_model

        require_saved_model(self.model, options.get("model"))
        return forecast(self, horizon, level, **options)

    def save(self, path: str | os.PathLike[str], top: int = 16) -> None:
        """Write everything to one file, without pickle. `jaxcp.load` opens it.

        Args:
            path: Where to write. A file that is there is replaced.
            top: How many of an exact posterior's most probable partitions to store.

        Raises:
            OSError: If the file cannot be written.
        """
        from jaxcp._posterior._file import save

        save(self, path, top)

    def to_arviz(self) -> Any:
        """The draws for ArviZ.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x. The group "posterior"
            holds "num_changes", the hyperparameters, and by time "change" and each parameter. If
            those by time are too many to hold, some of their draws form the group "paths".

        Raises:
            ImportError: Without the `arviz` extra.
        """
        from jaxcp._posterior._arviz import to_arviz

        return to_arviz(self)
