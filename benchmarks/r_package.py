"""The L1 distance of our posterior mean densities from those of the authors' R package."""

import numpy as np
from common import data_folder, print_header, print_row
from scipy.integrate import trapezoid

import drbart as db

SCALES = {"full": db.Forest(), "lh": db.Forest(latent=False), "l": db.Constant()}


def distances(folder, variant):
    """Ours from the reference, and the reference's halves from each other, averaged over x."""
    model, found = db.DRBART(response="y", preset="paper", scale=SCALES[variant]), []
    for number in 0, 1:
        reference = np.load(folder / f"sim_{number}_{variant}.npz")
        table = folder / f"sim_{number}.csv"
        fit = model.fit(table, num_warmup=3000, num_samples=5000, thinning=50, progress=False)
        density = fit.predict({"x": reference["x"]}).pooled().pdf(reference["y"]).values
        ours = trapezoid(np.abs(density - reference["mean"]), reference["y"])
        found.append([ours.mean(), reference["half_l1"].mean()])
    return np.mean(found, axis=0)


if __name__ == "__main__":
    print_header("variant", "drbart against the R package", "the R chain's two halves")
    for name in SCALES:
        print_row(name, *(f"{value:.3f}" for value in distances(data_folder("reference"), name)))
