"""Printing on streams that cannot encode every character."""

import io
import locale
import sys

import pytest

import drbart as db
from tests.known import known_fit, normal

MODELS = [
    db.DRBART(response="y"),
    db.DRBART(response="y", preset="paper", scale=db.Constant(), location=db.Forest(soft=True)),
    db.DRBART(response="y", censoring=db.Censoring(lower="a", upper="b"), weights="w"),
    *(family(response="y") for family in (db.DRGP, db.DPMM, db.PSBPM, db.SBARTDS)),
]


def printed(monkeypatch, encoding, *values):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        print(*values, flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp437"])
def test_every_symbol_of_every_model_is_spelled_out(monkeypatch, encoding):
    text = printed(monkeypatch, encoding, *MODELS)
    assert "\\" not in text
    assert "y = f(x, u) + sqrt(sigma0^2*exp v(x, u) + delta^2)*epsilon" in text
    assert "(x, y) ~ sum_h w_h*Normal(mu_h, Sigma_h + diag delta^2)" in text


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", "größe"), ("ascii", r"gr\xf6\xdfe")])
def test_a_name_keeps_the_characters_that_the_stream_has(monkeypatch, encoding, shown):
    name = "größe 身長"
    fit = known_fit({name: range(20)}, lambda _: normal(0, 1), response=name)
    for value in fit, fit.model, [fit.model], db.Forest(covariates=[name]):
        assert rf"{shown} \u8eab\u9577" in printed(monkeypatch, encoding, value)


def test_a_model_prints_to_a_file_in_the_systems_encoding(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "cp1252")
    print(*MODELS, file=io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert "σ0²" in MODELS[0]._repr_html_()
