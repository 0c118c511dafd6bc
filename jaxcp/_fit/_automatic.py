"""`fit` with no model."""

from jaxcp._fit._routes import fit_model
from jaxcp._fit._settings import Settings
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series
from jaxcp.models._scaled import scaled_model


def fit_automatic(series: Series, settings: Settings) -> Posterior:
    model = scaled_model("normal", series.values, settings.expected_changes)
    return fit_model(series, model, settings)
