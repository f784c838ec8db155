"""The baselines written out as a statistician would write them."""

from drbart._spec.baselines import BaselineSpec, DPMMSpec, DRGPSpec, PSBPMSpec, SBARTDSSpec
from drbart._spec.column_formulas import describe_columns, modelled_name
from drbart._trees.hyper import SPARSITY
from drbart._trees.soft import describe_gates

_FLOOR = "δ = a floor found from tied values"


def describe_drgp(model: DRGPSpec) -> str:
    return _page(
        "DR-GP",
        model,
        "y = μ(x, u) + √(σ² + δ²)·ε",
        f"ε ~ Normal(0, 1),  u ~ Uniform(0, 1), summed over {model.quadrature_nodes} nodes",
        "μ(x, u) = s·z + f(x, z),  z = Φ⁻¹(u),  s ~ HalfNormal(e)",
        "f ~ GP(0, τ²·exp(-½ Σ_j r_j²·(x_j - x'_j)² - ½ r²·(z - z')²)),"
        f"  on {model.inducing_points or 'up to 64'} × {model.latent_points} inducing points",
        "    τ ~ LogNormal(0, 0.5),  r ~ LogNormal(-1, 0.75),"
        f"  r_j ~ HalfCauchy({model.relevance_scale:g}/p)",
        f"σ² ~ InverseGamma(ν/2, ν·g²/2),  ν = {model.bandwidth_df:g},"
        f"  g = {model.bandwidth_fraction:g}·e",
        "e = sd(least-squares residuals)",
        _FLOOR,
    )


def describe_dpmm(model: DPMMSpec) -> str:
    df = model.covariance_df
    return _page(
        "DPMM",
        model,
        f"(x, y) ~ Σ_h w_h·Normal(μ_h, Σ_h + diag δ²),  h = 1, ..., {model.components}",
        "w_h = v_h·Π_{l<h} (1 - v_l),  v_h ~ Beta(1, α),"
        f"  α ~ Gamma({model.concentration_shape:g}, {model.concentration_rate:g})",
        "μ_h ~ Normal(m, Σ_h/κ),  m ~ Normal(0, I),  κ ~ Gamma(1, 0.5)",
        f"Σ_h ~ InverseWishart(d + {df:g}, Ψ),"
        f"  Ψ ~ Wishart(d + 2, {max(df - 1, 1) / 2:g}·I/(d + 2))",
        "d = the size of μ_h; a category has Dirichlet(1) shares in each component, and shifts μ_h",
        _FLOOR,
    )


def describe_psbpm(model: PSBPMSpec) -> str:
    return _page(
        "PSBPM",
        model,
        f"y ~ Σ_h w_h(x)·Normal(b_h + x'β_h, σ_h² + δ²),  h = 1, ..., {model.components}",
        "w_h(x) = v_h(x)·Π_{l<h} (1 - v_l(x)),  v_h(x) = Φ(α_h - Σ_j ψ_hj·|x_j - Γ_hj|)",
        "    α_h ~ Normal(a, 1),  a ~ Normal(0, 1),  ψ_hj ~ HalfNormal(ω_j),"
        "  Γ_hj ~ Uniform(range(x_j))",
        "b_h ~ Normal(0, 2²),  β_hj ~ Normal(0, λ_j²)",
        f"λ_j, ω_j ~ HalfCauchy({model.relevance_scale:g}/p)",
        f"σ_h² ~ InverseGamma(ν/2, ν·g²/2),  ν = {model.bandwidth_df:g},"
        "  g² ~ Exponential(mean var(least-squares residuals))",
        _FLOOR,
    )


def describe_sbartds(model: SBARTDSSpec) -> str:
    return _page(
        "SBART-DS",
        model,
        f"p(y | x) ∝ Normal(y; x'β, σ²)·Φ(r(y, x)),  predicted on {model.quadrature_nodes} nodes",
        f"r(y, x) = γ + Σ_m √2·cos(ω_m·y + φ_m)·g_m(x),  m = 1, ..., {model.trees}",
        "    γ ~ Normal(1, 1),  φ_m ~ Uniform(0, 2π),  ω_m ~ Normal(0, 1/ρ²),"
        f"  ρ² ~ Exponential(mean {model.length_scale:g}²)",
        "g_m = a soft tree",
        f"    P(split at depth d) = 0.95·(1 + d)^-2,  depth ≤ {model.max_depth}",
        SPARSITY,
        describe_gates(model.softness),
        f"    leaf ~ Normal(0, σμ²),  σμ ~ HalfCauchy({model.amplitude:g}/√{model.trees})",
        "β ~ Normal(0, 2²·I), on a constant and the whitened covariates",
        "σ² ~ InverseGamma(3/2, 3·var(least-squares residuals)/2)",
    )


def _page(title: str, model: BaselineSpec, *formulas: str) -> str:
    lines = [
        f"y = {modelled_name(model)}",
        *describe_columns(model),
        "y and the numbers in x are standardised; p counts the covariates",
        "",
        *formulas,
    ]
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
