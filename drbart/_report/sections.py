"""The report's pictures, and the words around them."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drbart import plots
from drbart._data.covariates import describe_value
from drbart._errors import readable
from drbart._results.band import band
from drbart._results.calibration import Calibration
from drbart._results.fit import Fit, FitInternals
from drbart._results.follow_up import HIDDEN
from drbart._results.prediction import Prediction, query_of
from drbart.plots._checks import draw_calibration
from drbart.plots._rows import Slice
from drbart.plots._style import axes_for

_MOST_COVARIATES, _DEPENDENCE_ROWS = 3, 128
_MOST_ROWS, _DRAWS = 10_000, 200
"""How many rows and draws the fitted share of a point mass is computed from."""

_LEVELS = np.linspace(0.05, 0.95, 19)
# The SVG keeps its text as text, so that the browser can draw it in any alphabet.
_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "drbart", "text.usetex": False}


class Picture(NamedTuple):
    description: str
    source: str
    """The SVG itself, as a data URL."""
    wide: bool = False


class Section(NamedTuple):
    title: str
    text: str
    pictures: list[Picture]
    table: Sequence[Sequence[str]] = ()
    """The headings of a table, and then its lines."""


def checks(fit: Fit, found: Calibration | None) -> Iterator[Section]:
    """Sections that set the fit beside its rows."""
    response = fit.model.response
    if found is not None:
        draw = partial(_calibration, found, response)
        text = "Where responses fell in their predicted distributions. The bars should be level: a"
        text += " U means that predictions are too narrow, a hump too wide, and a slope biased."
        yield Section("Calibration", text, [_picture("A histogram of PIT values", draw)])
    internals = FitInternals(fit)
    if internals.training.response.counts or internals.training.response.atoms:
        yield _point_masses(internals)
    if internals.training.response.censored.any():
        text = "The chance that the response exceeds each value, averaged over the training rows,"
        text += " beside the estimate that the same rows give without a model."
        yield Section("Survival", text, [_picture("Survival curves", partial(plots.survival, fit))])


def along_covariates(fit: Fit, names: Sequence[str] | None) -> Iterator[Section]:
    """The covariates' importance, and a section for each that is named, or else the top ones."""
    internals, response = FitInternals(fit), fit.model.response
    used = internals.training.used_names
    if not used:
        prediction = Prediction(internals.query(internals.training.covariates[:1]))
        yield Section(f"The distribution of {response}", "", _curves(prediction))
        return
    importance = fit.importance()
    text = f"How far {response} moves, in its own units, when one covariate is swapped for another"
    text += " row's. Location is a shift, spread a stretch, and shape is all that remains."
    hidden = np.isfinite(internals.training.visible_range).any()
    text += " Censoring hides a tail, so these figures partly come from the prior." * bool(hidden)
    height = 1.7 + 0.4 * min(len(used), 12)
    picture = _picture("Importance", partial(plots.importance, importance), height)
    yield Section("Which covariates matter", text, [picture])
    total = (importance**2).mean(("chain", "draw")).sum("aspect").to_series()[used]
    for name in total.nlargest(_MOST_COVARIATES).index if names is None else dict.fromkeys(names):
        text = (
            "The first plot averages over the training rows. The others hold the other covariates"
        )
        text += " at typical values, though the dots are rows with any."
        with warnings.catch_warnings():
            # These pictures shade what censoring hides, or leave it out.
            warnings.filterwarnings("ignore", f".*{HIDDEN}")
            pictures = _along(fit, name)
        yield Section(f"{response} along {name}", text * (len(used) > 1), pictures)


def picture_of(figure: Figure, description: str, wide: bool = False) -> Picture:
    svg = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(description, source, wide)


def _picture(description: str, draw: Callable[..., object], height: float = 3.5) -> Picture:
    figure = Figure(figsize=(5.6, height), layout="constrained")
    draw(ax=figure.subplots())
    return picture_of(figure, description)


def _calibration(found: Calibration, response: str, ax: Axes) -> None:
    draw_calibration(found, response, axes_for(ax))


def _point_masses(fit: FitInternals) -> Section:
    """The share of the training rows at each atom, or at a count of zero, beside the fit's."""
    training = fit.training
    rows = np.random.default_rng(0).permutation(len(training))[:_MOST_ROWS]
    response, weights = training.response[rows], training.weights
    weights = None if weights is None else weights[rows]
    values = response.atoms or (0.0,)
    seen = ~response.censored[:, None] & (response.lower[:, None] == values)
    possible = response.lower[:, None] <= 0 if response.counts else response.allowed_atoms
    least, most = (np.average(at, 0, weights) for at in (seen, possible))
    average = Prediction(fit.query(training.covariates[rows], _DRAWS)).average(weights)
    fitted = band(average.pmf(values)).to_dataframe()
    table = [[training.response_name, "observed", "fitted", "95% interval"]]
    for value, low, high, own in zip(values, least, most, fitted.itertuples(), strict=True):
        observed = f"{low:.1%}" + f" to {high:.1%}" * bool(high > low)
        interval = f"{own.lower:.1%} to {own.upper:.1%}"
        table.append([readable(value, 15), observed, f"{own.estimate:.1%}", interval])
    which = "the" if len(rows) == len(training) else f"{len(rows):,} random"
    text = f"The {'weighted ' * (weights is not None)}share of {which} training rows at exactly "
    text += "this value" if len(values) == 1 else "each value"
    text += ", beside the probability that the fit gives it, averaged over the same rows."
    text += " Some censored rows may be there too, so the observed share is a range." * bool(
        (most > least).any()
    )
    return Section("Zeros" if response.counts else "Point masses", text, [], table)


def _curves(prediction: Prediction) -> list[Picture]:
    kind = "Probabilities" if query_of(prediction).training.response.counts else "Densities"
    return [
        _picture(f"{kind} with bands", partial(plots.density, prediction)),
        _picture("Distribution functions with bands", partial(plots.cdf, prediction)),
    ]


def _along(fit: Fit, name: str) -> list[Picture]:
    """Pictures of how the distribution changes along one covariate."""
    along = Slice.of(fit, name, None, 64)
    pictures = []
    if len(FitInternals(fit).training.used_names) > 1:
        dependence = partial(plots.partial_dependence, fit, name, rows=_DEPENDENCE_ROWS)
        pictures.append(_picture(f"Partial dependence on {name}", dependence))
    pictures += [
        _picture(f"Quantiles along {name}", partial(plots.quantiles, fit, name)),
        _picture(
            f"{'Probabilities' if fit.model.support == 'counts' else 'Densities'} along {name}",
            partial(plots.ridges if along.discrete else plots.heatmap, fit, name),
        ),
    ]
    rows = _contrasting_rows(along)

    def at(which: Int[np.ndarray, "row"]) -> Prediction:
        covariates = query_of(along.prediction).covariates.values[which]
        return Prediction(FitInternals(fit).query(covariates, 400))

    pictures += _curves(at(rows))
    low, high = FitInternals(fit).training.visible_range
    quantiles = at(rows).pooled().quantile(_LEVELS)
    levels = _LEVELS[((quantiles >= low) & (quantiles <= high)).all("row")]
    if len(rows) > 1 and len(levels) > 1:
        effects = at(rows[1:]).quantile_effect(at(rows[:1]), levels)
        base, *others = (describe_value(along.covariate, value) for value in along.values[rows])
        labels = [f"{name}: {other} against {base}" for other in others]
        pictures.append(_picture("Quantile effects", partial(plots.effect, effects, labels=labels)))
    if not along.discrete:
        pictures.append(_picture(f"Ridges along {name}", partial(plots.ridges, fit, name)))
    return pictures


def _contrasting_rows(along: Slice) -> Int[np.ndarray, "row"]:
    """Up to three of a slice's rows: its commonest levels, or a low, a middle and a high value."""
    observed = along.observed[~np.isnan(along.observed)]
    if along.discrete:
        counts = [np.count_nonzero(observed == value) for value in along.values]
        return np.sort(np.argsort(counts)[-3:])
    wanted = np.quantile(observed, [0.1, 0.5, 0.9])
    return np.unique(np.abs(along.values - wanted[:, None]).argmin(1))
