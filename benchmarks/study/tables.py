"""The paper's tables in Markdown, with its own figures in brackets."""

import numpy as np
from common import mean_and_error, print_header, print_row

from study.design import AT, REFERENCE, title
from study.published import published

# Each with its heading and its digits; None for a count.
COLUMNS = {
    "error": ("Wasserstein error", 3),
    "ratio": ("as a ratio", 2),
    "points": ("points held", 2),
    "pointwise": ("whole curves held: pointwise band", None),
    "simultaneous": ("simultaneous", None),
    "pointwise width": ("width: pointwise", 2),
    "simultaneous width": ("simultaneous", 2),
    "predictive": ("predictive coverage", 3),
}


def paired_ratio(values, references):
    """The ratio of the means, and values whose standard error is its own by the delta method."""
    values, references = np.asarray(values), np.asarray(references)
    ratio = values.mean() / references.mean()
    return ratio + (values - ratio * references) / references.mean()


def values_of(measure, at, own, reference):
    """Both are results by seed. A ratio is over the data sets that both have."""
    if measure != "ratio":
        return [result["at"][at][measure] for result in own.values()]
    both = [seed for seed in own if seed in reference]
    errors = ([side[seed]["at"][at]["error"] for seed in both] for side in (own, reference))
    return paired_ratio(*errors) if both else []


def figure(values, digits):
    if digits is None:
        return f"{sum(values):.0f}/{len(values)}"
    return mean_and_error(values, digits) if len(values) else ""


def print_tables(simulation, groups, every_column):
    """`groups` has results by seed for each truth and method."""
    several = len({truth for truth, _ in groups}) > 1
    names = ["a"] * several + ["method"]
    fitted = {key: fits(results) for key, results in groups.items()}

    def lines():
        for (truth, method), own in fitted.items():
            label = [truth.curvature] * several + [title(method)]
            yield label, truth, method, own, fitted.get((truth, REFERENCE), {})

    print_header(
        *names, "data sets", "KL divergence", "less the paper's priors'", "R-hat", "seconds"
    )
    for label, truth, method, own, reference in lines():
        failed = len(groups[truth, method]) - len(own)
        count = f"{len(own)}, and {failed} failed" if failed else len(own)
        print_row(*label, count, *overall(own, {} if method == REFERENCE else reference))

    def cell(measure, at, truth, method, own, reference):
        if measure == "ratio" and method == REFERENCE:
            return "1"
        ours = figure(values_of(measure, at, own, reference), COLUMNS[measure][1])
        theirs = published(simulation, truth, method).get(measure)
        return f"{ours} [{theirs[at]:.2f}]" if theirs else ours

    if every_column:
        print_header(*names, "x", *(heading for heading, _ in COLUMNS.values()))
        for label, *rest in lines():
            for at, x in enumerate(AT):
                shown = [""] * len(label) if at else label
                print_row(*shown, x, *(cell(measure, at, *rest) for measure in COLUMNS))
    else:
        headings = [f"{what} at {x}" for what in ("error", "ratio") for x in AT]
        print_header(*names, *headings)
        for label, *rest in lines():
            print_row(*label, *(cell(m, at, *rest) for m in ("error", "ratio") for at in range(3)))


def fits(results):
    return {seed: result for seed, result in results.items() if "failure" not in result}


def overall(own, reference):
    """KL divergence, its paired difference, and the medians of the worst R-hat and of the time."""
    if not own:
        return [""] * 4
    kl, rhat, seconds = (
        [r[key] for r in own.values()] for key in ("divergence", "rhat", "seconds")
    )
    less = [own[k]["divergence"] - reference[k]["divergence"] for k in own if k in reference]
    return figure(kl, 3), figure(less, 3), f"{np.median(rhat):.2f}", f"{np.median(seconds):.0f}"
