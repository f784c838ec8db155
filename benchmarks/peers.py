"""Other libraries' samplers, with the paper's numbers of trees."""


def run_stochtree(data, sweeps):
    from stochtree import BARTModel

    BARTModel().sample(
        data[["x"]].to_numpy(copy=True),
        data.y.to_numpy(copy=True),
        num_gfr=0,
        num_burnin=sweeps - 1,
        num_mcmc=1,
        general_params={"num_threads": 1, "sample_sigma2_global": False},
        mean_forest_params={"num_trees": 250},
        variance_forest_params={"num_trees": 100},
    )


def run_bartz(data, sweeps, chains=None):
    import bartz
    import jax

    x, y = data.drop(columns="y").to_numpy("float32").T, data.y.to_numpy("float32")
    settings = {"num_trees": 350, "num_chains": chains, "printevery": None, "pbar": False}
    jax.block_until_ready(bartz.Bart(x, y, n_burn=sweeps - 1, n_save=1, **settings))
