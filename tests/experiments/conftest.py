import pandas as pd
import pytest


@pytest.fixture
def quick(tmp_path):
    """Run a command's quick mode, and return a reader of its tables."""

    def run(experiment, *options, figures=()):
        out = tmp_path / "out"
        experiment.main(["--out", str(out), "--quick", *options])
        for name in figures:
            assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return lambda name: pd.read_csv(out / f"{name}.csv")

    return run
