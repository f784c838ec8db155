"""The commands that fit a model. They read the options of the model and the run from `context`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

from drbart._cli import options
from drbart._errors import InputError
from drbart._files import check_output, check_writable, same_file


def fit(
    context: Context,
    files: Annotated[
        list[Path],
        Argument(metavar="[MODEL.yaml] DATA.csv", help="A model file and a table, or a table."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to save the fit.")],
    response: options.Response = None,
    formula: options.Formula = None,
    scale: options.Scale = None,
    covariates: options.Covariates = None,
    categorical: options.Categorical = None,
    transform: options.Transform = None,
    bounds: options.Bounds = None,
    resolution: options.Resolution = None,
    support: options.Support = None,
    atoms: options.Atoms = None,
    event: options.Event = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    weights: options.Weights = None,
    num_warmup: options.Warmup = None,
    num_samples: options.Samples = None,
    num_chains: options.Chains = None,
    thinning: options.Thinning = None,
    seed: options.Seed = None,
    progress: options.Progress = True,
    checkpoint: Annotated[
        Path | None, Option(help="A file from which the same command goes on, if it is stopped.")
    ] = None,
    device: options.Device = None,
) -> None:
    """Fit a model to a table, and save the fit."""
    (model,) = options.models("fit", files[:-1], context.params).values()
    check_output(output, files)
    if checkpoint is not None and same_file(checkpoint, output):
        raise InputError("The checkpoint and the fit are different files. Give each its own name.")
    model.fit(files[-1], checkpoint=checkpoint, **options.run_settings(context.params)).save(output)
    typer.echo(f"Saved the fit to {output}", err=True)


def cv(
    context: Context,
    files: Annotated[
        list[Path],
        Argument(metavar="[MODEL.yaml]... DATA.csv", help="Any model files, and then a table."),
    ],
    folds: Annotated[
        str, Option(help="How many, at random; or a column whose values are the folds.")
    ] = "5",
    keep: options.Keep = None,
    output: options.Output = None,
    response: options.Response = None,
    formula: options.Formula = None,
    scale: options.Scale = None,
    covariates: options.Covariates = None,
    categorical: options.Categorical = None,
    transform: options.Transform = None,
    bounds: options.Bounds = None,
    resolution: options.Resolution = None,
    support: options.Support = None,
    atoms: options.Atoms = None,
    event: options.Event = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    weights: options.Weights = None,
    num_warmup: options.Warmup = None,
    num_samples: options.Samples = None,
    num_chains: options.Chains = None,
    thinning: options.Thinning = None,
    seed: options.Seed = None,
    progress: options.Progress = True,
    device: options.Device = None,
) -> None:
    """Cross-validate one model and write each row's scores, or several and rank them."""
    from drbart._cli.output import kept_columns, write_ranking, write_scores
    from drbart._model import cross_validate
    from drbart._results.compare import compare
    from drbart._results.grouping import Groups
    from drbart._tables.sheet import open_table

    models = options.models("cv", files[:-1], context.params)
    if keep is not None and len(models) > 1:
        raise InputError("A ranking has no line for each row. Leave out --keep, or give one model.")
    check_output(output, files)
    sheet = open_table(files[-1]).by_position()
    kept = kept_columns(sheet, options.by_commas(keep))
    if "fold" in kept and folds != "fold":
        raise InputError("The results have a column 'fold' too. Rename the table's to keep it.")
    labels: Any = int(folds) if folds.isdecimal() else None
    if labels is None:
        groups = Groups.read(folds, sheet, sheet.index)
        labels = groups.labels[groups.which]
    settings = options.run_settings(context.params)
    scores = {name: cross_validate(own, sheet, labels, **settings) for name, own in models.items()}
    if len(scores) > 1:
        write_ranking(compare(scores), output)
    else:
        write_scores(scores.popitem()[1], len(sheet), kept, output)


def demo(
    context: Context,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="An HTML report, or a PNG, PDF or SVG picture.  "
            "[default: drbart-demo.html and drbart-demo.png]",
        ),
    ] = None,
    num_warmup: options.Warmup = None,
    num_samples: options.Samples = None,
    num_chains: options.Chains = None,
    thinning: options.Thinning = None,
    seed: options.Seed = None,
    progress: options.Progress = True,
) -> None:
    """Simulate the paper's example, fit it, and show it beside the truth."""
    from drbart._drbart.model import DRBART
    from drbart._report.demo import show
    from drbart.datasets import PaperSimulation

    outputs = [output] if output else [Path("drbart-demo.png"), Path("drbart-demo.html")]
    for path in outputs:
        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".html"):
            raise InputError(
                f"Cannot draw to '{path}'. Give a name that ends in .png, .pdf, .svg or .html."
            )
        check_writable(path)
    truth, model = PaperSimulation(), DRBART(response="y")
    data = truth.sample(800, seed or 0)
    typer.echo(f"{model}\n", err=True)
    result = model.fit(data, **options.run_settings(context.params))
    for path in outputs:
        show(result, truth, path)
        typer.echo(f"Wrote {path}", err=True)
