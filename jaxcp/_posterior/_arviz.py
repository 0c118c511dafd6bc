"""A posterior's draws for ArviZ. Its releases disagree about `from_dict`, so this uses xarray."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxcp._posterior._posterior import Posterior

_MAX_CELLS = 20_000_000  # draws × times, for one variable


def _time_labels(index: Any) -> np.ndarray:
    """Labels that NetCDF can store."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    labels = np.asarray(index)
    return np.array([str(label) for label in labels]) if labels.dtype == object else labels


def _over_time(post: "Posterior") -> dict[str, np.ndarray]:
    """Each variable with a value per time: every draw, or evenly spaced ones if it is large."""
    n, paths = len(post.y), post._paths
    available = min([len(post.draws), *(path.num_draws for path in paths.values())])
    kept = range(0, available, -(-available * n // _MAX_CELLS))
    partitions = {"change": post} | {f"{name}_change": p for name, p in post.partitions.items()}
    variables = {
        name: np.vstack([own.draws.to_boolean(i, i + 1) for i in kept]).astype(np.int8)
        for name, own in partitions.items()
    }
    cells = np.array(kept)[:, None] * n + np.arange(n)
    for name, path in paths.items():
        variables[name] = path._at_keys(cells)
    return variables


def to_arviz(post: "Posterior") -> Any:
    """See `Posterior.to_arviz`."""
    try:
        import arviz
        import xarray as xr
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'jaxcp[arviz]'") from error

    time = {"time": _time_labels(post.index)}

    def dataset(variables: dict[str, np.ndarray], chains: int) -> Any:
        arrays = {
            # A slash would name a group.
            name.replace("/", "_"): (
                ("chain", "draw", "time")[: draws.ndim + 1],
                draws.reshape(chains, -1, *draws.shape[1:]),
            )
            for name, draws in variables.items()
        }
        draws = len(next(iter(variables.values()))) // chains
        coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        by_time = time if any(draws.ndim > 1 for draws in variables.values()) else {}
        return xr.Dataset(arrays, coords | by_time, attrs)

    attrs = {"inference_library": "jaxcp", "method": post.method, "notes": "\n".join(post.notes)}
    if post.log_evidence is not None:
        attrs["log_evidence"] = post.log_evidence  # type: ignore[assignment]
    over_time, groups = _over_time(post), {}
    variables = {"num_changes": post.draws.num_changes}
    variables |= {f"{k}_num_changes": p.draws.num_changes for k, p in post.partitions.items()}
    for name, draws in post.hyperparameters.items():
        is_taken = name in (*over_time, *variables, "chain", "draw", "time")
        variables[f"{name}_hyperparameter" if is_taken else name] = draws.ravel()
    if len(over_time["change"]) == len(post.draws):
        variables |= over_time
    else:
        groups["paths"] = dataset(over_time, 1)
    groups["posterior"] = dataset(variables, post.draws.num_chains)
    groups["observed_data"] = xr.Dataset({"y": (("time", "column")[: post.y.ndim], post.y)}, time)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
