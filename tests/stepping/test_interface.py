"""The step's interface, as far as it needs no sweep: checks, units, and the fit of its states."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC
from scipy import stats

import drbart as db
from drbart._drbart.stepping.chain import with_offset
from drbart._drbart.stepping.marginal import moved_to, offset_density
from drbart._results.fit import FitInternals
from drbart.numpyro import DRBARTGibbs

MODEL, KEY = db.DRBART(response="y"), jax.random.key(0)
SLOPES = np.linspace(-0.3, 0.5, 64).reshape(2, 32)


@pytest.fixture(scope="module")
def sampler(data):
    return MODEL.sampler(data)


@pytest.fixture(scope="module")
def grown(sampler, fit):
    """A state with the trees that the same model grew under no offset."""
    inner = FitInternals(fit).posterior.chains.states[0]
    return sampler.init(KEY)._replace(inner=jax.device_put(inner))


def stacked(state, offsets):
    """Draws that differ only in their offsets, which are (chain, draw, row)."""
    chains, draws, _ = offsets.shape
    state = jax.tree.map(lambda own: np.broadcast_to(own, (chains, draws, *own.shape)), state)
    counts = state.counts | {"sweeps": np.ones((chains, draws), int)}
    sweeps = np.tile(np.arange(1, draws + 1), (chains, 1))
    return state._replace(offset=offsets, sweeps=sweeps, counts=counts)


def by_draw(x):
    return xr.DataArray(SLOPES[..., None] * np.asarray(x), dims=("chain", "draw", "row"))


@pytest.fixture(scope="module")
def drawn(sampler, grown, data):
    return sampler.to_fit(stacked(grown, by_draw(data.x).values), {"slope": SLOPES})


def test_the_residual_is_the_transformed_response_less_the_terms_whatever_the_offset(data):
    table = data.assign(y=np.exp(5 * data.y), base=np.linspace(0, 9, len(data)))
    model = db.DRBART(response="y", transform="log", location=db.Forest() + db.Offset("base"))
    sampler = model.sampler(table, offset=3 * data.x)
    start = sampler.init(KEY)
    moved = with_offset(start, sampler._as_offset(np.sin(9 * data.x)), sampler._target)
    left = (5 * data.y - table.base).to_numpy()
    for state in start, moved:
        # The trees start at zero, so only the centre has been taken away.
        assert np.ptp(sampler.residual(state) - left) < 1e-4
    np.testing.assert_allclose(sampler.residual(moved), sampler.residual(start), atol=1e-4)
    np.testing.assert_allclose(start.offset, 3 * data.x, rtol=1e-6)


def test_the_precision_is_in_the_responses_units(data):
    sampler = db.DRBART(response="y", scale=db.Constant(bandwidth=0.25)).sampler(data)
    np.testing.assert_allclose(sampler.precision(sampler.init(KEY)), np.full(200, 16), rtol=1e-5)


def test_no_forest_sees_the_offset_and_wild_values_are_not_warped(data):
    wild = data.assign(y=np.where(data.index == 7, 1e4, data.y))
    with pytest.warns(db.DataWarning, match="cannot be set apart"):
        sampler = MODEL.sampler(wild, offset=data.x**2)
    assert np.ptp(sampler.residual(sampler.init(KEY)) - wild.y.to_numpy()) < 0.01
    for name in "location", "scale", "tilt":
        usable = sampler._target.context.term(name).prior.usable
        assert list(usable[1:3]) == [True, False]


def test_every_kind_of_key_gives_its_own_start(sampler):
    keys = jax.random.key(1), jax.random.PRNGKey(2), jax.random.key(3, impl="rbg")
    assert len({sampler.init(key).inner.by_row.bins.tobytes() for key in keys}) == 3


def test_an_offset_that_was_once_nan_shows_in_every_later_residual(sampler):
    state = sampler.init(KEY)
    for offset in jnp.zeros(200).at[3].set(jnp.nan), jnp.zeros(200):
        state = with_offset(state, offset, sampler._target)
    assert np.isnan(sampler.residual(state)).all()
    assert np.isfinite(state.inner.by_row.fitted.residual).all()
    with pytest.raises(db.InputError, match="NaN or infinite"):
        sampler.to_fit(stacked(state, np.asarray(state.offset)[None, None]))


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"weights": "x"}, lambda y: y, "Survey weights"),
        ({}, lambda y: y.where(y.index != 5), r"1 row with no value of 'y' \(first at row 5"),
        ({}, lambda y: y.where(y.index > 60, 0), "has an atom at 0"),
        ({}, lambda y: 1e20 * y, "would not fit in float32"),
    ],
)
def test_tables_without_a_normal_residual_in_every_row_are_refused(data, settings, change, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="y", **settings).sampler(data.assign(y=change(data.y)))


def test_a_response_that_float32_would_round_draws_a_warning(data):
    with pytest.warns(db.DataWarning, match="so far from zero"):
        MODEL.sampler(data.assign(y=data.y + 1e6))


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (np.zeros(199), r"shape \(199,\)"),
        (np.zeros((200, 1)), r"shape \(200, 1\)"),
        ("x", "real numbers"),
        (np.nan, "NaN or infinite"),
    ],
)
def test_a_wrong_offset_is_refused(data, sampler, offset, message):
    with pytest.raises(db.InputError, match=message):
        MODEL.sampler(data, offset=offset)
    with pytest.raises(db.InputError, match=message):
        sampler.step(KEY, sampler.init(KEY), offset=offset)


def test_wrong_keys_and_states_are_refused(data, sampler):
    state, keys = sampler.init(KEY), jax.random.split(KEY, 2)
    for call, message in [
        (lambda: sampler.init(0), "one random key"),
        (lambda: sampler.step(keys, state), "one random key"),
        (lambda: sampler.step(state, KEY), "Expected a state"),
        (lambda: sampler.step(KEY, state, offset=data.x[::-1]), "another order"),
        (lambda: jax.jit(sampler.step)(KEY, state, jnp.zeros(3)), r"shape \(3,\)"),
        (lambda: sampler.step(KEY, jax.vmap(sampler.init)(keys)), "one chain's state"),
        (lambda: MODEL.sampler(data[:150]).residual(state), "another model or table"),
        (lambda: sampler.to_fit(state), "Stack one or more"),
    ]:
        with pytest.raises(db.InputError, match=message):
            call()


def test_draws_that_are_stacked_wrongly_are_refused(sampler, grown, data):
    states = stacked(grown, by_draw(data.x).values)
    with pytest.raises(db.InputError, match=r"not as \(draw, chain\)"):
        sampler.to_fit(jax.tree.map(lambda own: own.swapaxes(0, 1), states))
    with pytest.raises(db.InputError, match="one draw of it for each state"):
        sampler.to_fit(states, {"slope": SLOPES.ravel()})


def test_each_draw_predicts_with_its_own_offset(drawn):
    x = [0.1, 0.8]
    shifted, alone = (drawn.predict({"x": x, "offset": own}).mean() for own in (by_draw(x), 0))
    np.testing.assert_allclose(shifted - alone, by_draw(x), atol=1e-5)


def test_arviz_sees_the_users_parameters_and_each_draws_own_offset(drawn, data):
    idata, offsets = drawn.idata, by_draw(data.x)
    np.testing.assert_array_equal(idata.posterior["slope"], SLOPES)
    assert list(idata.constant_data["covariate"].values) == ["x"]
    alone = drawn.predict({"x": data.x, "offset": 0})
    errors = data.y.to_numpy() - offsets
    for chain, draw in (0, 0), (1, 20):
        expected = alone.logpdf(errors[chain, draw])[chain, draw]
        np.testing.assert_allclose(idata.log_likelihood["y"][chain, draw], expected, atol=1e-3)
    simulated = idata.posterior_predictive["y"] - offsets
    for chain, draw in (0, 0), (1, 31):
        levels = alone.cdf(simulated.isel(chain=chain, draw=draw, drop=True))[chain, draw]
        assert stats.kstest(levels, "uniform").pvalue > 0.001


def test_scores_pair_offsets_with_the_rows_that_have_a_response(drawn, data):
    gappy = {**data, "y": data.y.where(data.index > 0), "offset": by_draw(data.x)}
    with pytest.warns(db.DataWarning, match="Left out 1 row"):
        scores = drawn.score(gappy)
    expected = np.log(np.exp(drawn.idata.log_likelihood["y"]).mean(("chain", "draw")))
    np.testing.assert_allclose(scores["log_density"], expected[1:], atol=1e-3)


def test_the_fit_never_takes_the_offset_for_zero_or_fixed(drawn, data, tmp_path):
    for call, message in [
        (lambda: drawn.predict(data), "its own offset"),
        (lambda: drawn.predict(data.assign(offset=data.x)), "its own offset"),
        (lambda: drawn.predict({**data, "offset": by_draw(data.x)[0]}), "all 2 × 32 draws"),
        (lambda: drawn.score(data), "its own offset"),
        (lambda: drawn.decompose(data), "its own offset"),
        (lambda: db.plots.quantiles(drawn, "x"), "its own offset"),
        (lambda: db.compare({"one": drawn}, data), "its own offset"),
        (drawn.importance, "no importance"),
        (drawn.extend, "cannot be extended"),
        (lambda: drawn.save(tmp_path / "fit.nc"), "cannot hold your model"),
    ]:
        with pytest.raises(db.InputError, match=message):
            call()


def test_the_remedies_for_plotting_and_saving_work(drawn, tmp_path):
    for axes in db.plots.quantiles(drawn, "x", at={"offset": 0}), db.plots.pit(drawn):
        assert axes.has_data()
        plt.close(axes.figure)
    drawn.idata.to_netcdf(tmp_path / "idata.nc")
    with xr.open_dataset(tmp_path / "idata.nc", group="posterior") as posterior:
        np.testing.assert_array_equal(posterior["slope"], SLOPES)


def test_a_parameter_gives_way_to_a_name_of_the_fits_own(sampler, grown, data):
    fit = sampler.to_fit(stacked(grown, by_draw(data.x).values), {"bandwidth": SLOPES})
    with pytest.warns(UserWarning, match="your parameter is 'bandwidth_'"):
        posterior = fit.idata.posterior
    np.testing.assert_array_equal(posterior["bandwidth_"], SLOPES)
    assert posterior["bandwidth"].min() > 0


def test_nuts_sees_the_fits_own_likelihood_and_the_prior_of_the_leaves(sampler, grown, data):
    density, offset = offset_density(grown, sampler._target), sampler._as_offset(0.3 * data.x)
    moved = moved_to(KEY, grown, offset, density, sampler._target)

    def log_joint(state):
        fit = sampler.to_fit(stacked(state, np.tile(state.offset, (2, 32, 1))))
        forest = state.inner.terms["location"]
        prior = -forest.leaf_precision * np.sum(forest.heaps.value**2) / 2
        return fit.idata.log_likelihood["y"].values[0, 0].sum() + prior

    rise = density.log_density(offset) - density.log_density(grown.offset)
    assert rise < -1
    np.testing.assert_allclose(rise, log_joint(moved) - log_joint(grown), atol=0.02)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: None, "returned nothing"),
        (lambda: numpyro.sample("a", dist.Normal().expand([3])), r"shape \(3,\)"),
        (lambda: 1.0, "no unknowns"),
        (lambda: numpyro.sample("k", dist.Poisson(1)), "discrete site 'k'"),
    ],
)
def test_the_kernel_refuses_models_that_it_cannot_sample(sampler, model, message):
    mcmc = MCMC(DRBARTGibbs(model, sampler), num_warmup=1, num_samples=1, progress_bar=False)
    with pytest.raises(db.InputError, match=message):
        mcmc.run(KEY)


def test_the_kernel_needs_a_sampler_and_then_a_finished_run(sampler):
    with pytest.raises(db.InputError, match="and then a sampler"):
        DRBARTGibbs(lambda: 0, MODEL)
    kernel = DRBARTGibbs(lambda: 0, sampler)
    with pytest.raises(db.InputError, match="after calling its run"):
        kernel.to_fit(MCMC(kernel, num_warmup=1, num_samples=1))
