"""Pedroso et al.'s case studies, with supplements S.2 and S.3."""

from typing import Any

import numpy as np
import pandas as pd

import jaxcp
from experiments import _figures
from experiments._experiment import Experiment, key_for, listed
from jaxcp import datasets, models


def _compare(
    experiment: Experiment, name: str, y: pd.Series, compared: dict[str, tuple[Any, int, int]]
) -> None:
    """Fit each (model, warm-up, kept iterations) with four chains, or exactly."""
    top, laws = [], []
    for label, (model, *lengths) in compared.items():
        settings: dict[str, Any] = {}
        if lengths:
            settings["num_warmup"], settings["num_samples"] = experiment.size(lengths, [200, 1000])
        post = jaxcp.fit(y, model, key=key_for(name + label), **settings)
        laws += _figures.law_rows(post, model=label)
        for partition, own in (post.partitions or {"all": post}).items():
            count = "num_changes" if partition == "all" else f"{partition}_num_changes"
            shared = {
                "modal_number": own.num_changes_prob.argmax(),
                "expected_number": own.change_prob.sum(),
                "above_half": listed(own.threshold_changepoints(0.5)),
                "ess": post.diagnostics.get(count, {}).get("ess"),
                "r_hat": post.diagnostics.get(count, {}).get("r_hat"),
            }
            top += [
                {"model": label, "partition": partition, "changepoints": listed(points)}
                | {"probability": probability}
                | shared
                for points, probability in own.top_partitions(2 if len(y) > 1000 else 5)
            ]
        stem = f"{name}_{label.replace(' ', '_')}"
        experiment.write(stem, post.to_frame().reset_index())
        experiment.save(stem, post.plot(0.9, hpd=True))
    experiment.write(f"{name}_top_partitions", top)
    experiment.write(f"{name}_num_changes", laws)
    figure = _figures.bars(pd.DataFrame(laws), "partition", "model", "probability")
    experiment.save(f"{name}_num_changes", figure)


def interest(experiment: Experiment) -> None:
    """Case study 1."""
    compared: dict[str, Any] = {
        "BMCP": (models.bmcp(0, 100, 0.1, 2.1), 5000, 100_000),
        "LCIA05": (models.loschi_cruz(0, 2, 0.1, 2.1),),
    }
    if not experiment.quick:
        compared["DPM19"] = models.peluso(10, 10), 5000, 20_000
        compared["BH93"] = models.barry_hartigan(0.05, 0.2), 5000, 100_000
    _compare(experiment, "interest", datasets.load("real_interest_rate"), compared)


def interest_limits(experiment: Experiment) -> None:
    """S.2: DPM19 under other limits on the numbers of changes."""
    compared = {f"DPM19 m{m}": (models.peluso(m, m), 2000, 5000) for m in (3, 100)}
    _compare(experiment, "s2", datasets.load("real_interest_rate"), compared)


def _content(experiment: Experiment) -> pd.Series:
    return experiment.series("hc1.csv").iloc[:2000].astype(np.float64)


def hc1(experiment: Experiment) -> None:
    """Case study 2."""
    compared = {"BMCP": (models.bmcp(0, 1e6, 0.02, 0.02), 10_000, 25_000)}
    _compare(experiment, "hc1", _content(experiment), compared)


def hc1_baselines(experiment: Experiment) -> None:
    """S.3."""
    compared: dict[str, Any] = {
        "DPM19": (models.peluso(100, 10, 0, 1e6, 0.01, 0.01), 2500, 12_500),
        "LCIA05": (models.loschi_cruz(0, 100, 0.02, 0.02),),
        "BH93": (models.barry_hartigan(0.05, 0.1), 5000, 12_500),
    }
    _compare(experiment, "s3", _content(experiment), compared)
