"""Several separate series in one call."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from jaxcp._fit import fit
from jaxcp._fit._many._separate import entries, is_grouped
from jaxcp._fit._many._together import fit_together
from jaxcp._fit._settings import Settings
from jaxcp._posterior import Posterior
from jaxcp._programs import float64_scope
from jaxcp._progress import step
from jaxcp._warnings import warn


class SeriesError(ValueError):
    """Why `fit_many` could not fit one of its series.

    Attributes:
        name: That series' name, or else its position.
        reason: What was wrong with it.
        results: If this error was raised, every series' `Posterior` or `SeriesError`, in order.
    """

    def __init__(self, name: Any, reason: str) -> None:
        super().__init__(name, reason)
        self.name, self.reason = name, reason
        self.results: Sequence[Any] = ()

    def __str__(self) -> str:
        return f"series {self.name!r}: {self.reason}"


def _model_for(key: Any, model: Any) -> Any:
    if not isinstance(model, Mapping):
        return model
    if key not in model and str(key) not in model:
        raise ValueError("the dict of models has none for it")
    return model[key if key in model else str(key)]


def fit_many(
    ys: Any, model: Any = None, *, errors: str | None = None, **options: Any
) -> list[Posterior | SeriesError]:
    """Fit each of several series on its own, and return their posteriors in order.

    Each result is the one that `fit` gives for that series, and lengths may differ. A series that
    cannot be fitted does not stop the others. On an accelerator, series that share a model are
    solved side by side. `rank_changes` gathers the results into one table.

    Args:
        ys: A list or a dict of series; a table or 2-D array with a series in each *column*, which
            ends at its last observed value; or a grouped pandas or Polars table, such as
            `sales.groupby("shop")`. Keys, headers and groups become the results' `name`.
        model: One model for all, or a dict with a model for each name. By default each series gets
            its own automatic model.
        errors: What to do about a series that cannot be fitted. "return" puts a `SeriesError` in
            its place in the list. "raise" raises the first of them at the end, with that list as
            its `results`. By default a grouped table's are returned, with a warning, and any
            others are raised.
        **options: Those of `fit`. `index` labels the rows of a table, or names the column that
            labels those of each group.

    Returns:
        A `Posterior`, or a `SeriesError`, for each series.

    Raises:
        SeriesError: As `errors` says. It is a `ValueError`.
        ValueError: If `ys` is a single series, or an option is invalid.

    >>> import jaxcp
    >>> coal = jaxcp.datasets.load("coal")
    >>> posts = jaxcp.fit_many({"early": coal.iloc[:80], "late": coal.iloc[50:85]})
    >>> [(post.name, len(post.changes)) for post in posts]
    [('early', 1), ('late', 0)]
    """
    inspect.signature(fit).bind(ys, model, **options)
    if errors not in (None, "raise", "return"):
        raise ValueError(f"errors must be 'raise' or 'return'; got {errors!r}")
    listed = entries(ys, options.pop("index", None), model)
    settings = Settings.of(model, **options)

    results: dict[int, Any] = {}
    cases = {}
    for number, (key, convert) in enumerate(listed):
        try:
            cases[number] = convert(), _model_for(key, model)
        except (ValueError, TypeError) as error:
            results[number] = SeriesError(key, str(error))
    with step(f"Fitting {len(listed)} series", settings.progress):
        with float64_scope() as notes:
            results |= {} if notes else fit_together(cases, settings)
        for number in sorted(cases.keys() - results.keys()):
            try:
                with step(f"number {number + 1}"):
                    results[number] = fit(*cases[number], **options)
            except (ValueError, ArithmeticError) as error:
                results[number] = SeriesError(cases[number][0].name or number, str(error))

    ordered = [results[number] for number in range(len(listed))]
    failures = [own for own in ordered if isinstance(own, SeriesError)]
    if failures and errors is None and is_grouped(ys):
        warn(
            f"{len(failures)} of {len(ordered)} series could not be fitted, and have a SeriesError "
            f"in place of a posterior. The first is {failures[0]}"
        )
    elif failures and errors != "return":
        failures[0].results = ordered
        failures[0].add_note("This error's `results` holds the others. See also errors='return'.")
        raise failures[0]
    return ordered
