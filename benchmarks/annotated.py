"""Score the automatic model on series whose changes people have marked.

    python benchmarks/annotated.py FOLDER

FOLDER holds NAME.csv for each series, and annotations.json, which maps each NAME to each
annotator's change points. That is the layout of the Turing Change Point Dataset's annotations.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import jaxcp
from jaxcp.study import covering, f1_score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--expected-changes", type=float)
    arguments = parser.parse_args()
    annotations = json.loads((arguments.folder / "annotations.json").read_text())
    paths = [path for path in sorted(arguments.folder.glob("*.csv")) if path.stem in annotations]
    if not paths:
        parser.error(f"{arguments.folder} has no CSV file that annotations.json names")

    print(f"{'series':20} {'n':>5} covering    F1  changes")
    scores = []
    for path in paths:
        y, truth = jaxcp.io.read_table(path).to_numpy(), annotations[path.stem]
        found = jaxcp.fit(y, expected_changes=arguments.expected_changes).changepoints
        scores.append(
            [(covering(x, truth, len(y)), f1_score(x, truth)) for x in (found, found[:0])]
        )
        cover, f1 = scores[-1][0]
        print(f"{path.stem:20} {len(y):5} {cover:8.3f} {f1:5.3f}  {found.tolist()}", flush=True)
    for name, (cover, f1) in zip(("mean", "mean with no change"), np.mean(scores, 0), strict=True):
        print(f"{name:26} {cover:8.3f} {f1:5.3f}")


if __name__ == "__main__":
    main()
