"""A formula gives the model that is written with +, or one error that marks its place."""

import re
import subprocess
import sys
from typing import Literal
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

import drbart as db
from drbart import Constant, Forest, Group, Linear, Offset
from drbart._drbart.terms.base import KINDS, Term
from tests.conftest import ROOT

from_formula = db.DRBART.from_formula


def forest(*columns, **own):
    return Forest(covariates=columns, **own)


def refusal(formula, **own):
    """The first line of the error, and the text that its carets mark."""
    with pytest.raises(db.InputError) as caught:
        from_formula(formula, **own)
    message, shown, carets = str(caught.value).splitlines()
    return message, shown[carets.index("^") : len(carets)]


def loaded(tmp_path, text):
    (tmp_path / "model.yaml").write_text(text, encoding="utf-8")
    return db.load_model(tmp_path / "model.yaml")


@pytest.mark.parametrize(
    ("terms", "covariates", "location"),
    [
        ("a", "a", Linear("a")),
        ("1", "", forest()),
        ("+1 + (a + (b))", "a b", Linear(["a", "b"])),
        (
            "offset(c) + a + forest(x) + b",
            "x c a b",
            Offset("c") + Linear(["a", "b"]) + forest("x"),
        ),
        ("forest(a, b, trees=50, soft=True)", "a b", forest("a", "b", trees=50, soft=True)),
        ("forest(a + b, soft=TRUE)", "a b", forest("a", "b", soft=True)),
        ("forest(a, leaf_scale=1e-3)", "a", forest("a", leaf_scale=0.001)),
        ("forest(a, shrinkage=2., trees=None)", "a", forest("a", shrinkage=2)),
        ("forest(a, leaf_scale=HalfNormal(.5))", "a", forest("a", leaf_scale=dist.HalfNormal(0.5))),
        ("forest() + a", None, Forest() + Linear("a")),
        ("t:forest(a)", "a t", forest("a", by="t")),
        ("forest(a):t", "a t", forest("a", by="t")),
        ("forest(a, by='t')", "a t", forest("a", by="t")),
        ("forest(a) + t:forest()", None, forest("a") + Forest(by="t")),
        ("forest(a, b, increasing=a)", "a b", forest("a", "b", monotone={"a": "increasing"})),
        (
            "forest(increasing=a + b, decreasing=c)",
            None,
            Forest(monotone={"a": "increasing", "b": "increasing", "c": "decreasing"}),
        ),
        (
            "linear(a, b, prior=Normal(-1, scale=2E+1)) + c",
            "a b c",
            Linear(["a", "b"], prior=dist.Normal(-1, 20)) + Linear("c"),
        ),
        ("(1 | g)", "g", Group("g")),
        ("(1 + a | g)", "g a", Group("g", slopes="a")),
        ("(a + b | g)", "g a b", Group("g", slopes=["a", "b"])),
        ("(1 | g:h)", "g h", Group(["g", "h"])),
        ("(1 | g + h)", "g h", Group("g") + Group("h")),
        ("(1 | g/h/k)", "g h k", Group("g") + Group(["g", "h"]) + Group(["g", "h", "k"])),
        ("(a | g/h:k)", "g a h k", Group("g", slopes="a") + Group(["g", "h", "k"], slopes="a")),
        ("group(a | g, prior=Gamma(2, 1))", "g a", Group("g", slopes="a", prior=dist.Gamma(2, 1))),
        ("group(g, slopes=a + b)", "g a b", Group("g", slopes=["a", "b"])),
        ("größe +\n\t年齢\xa0+ x.1", "größe 年齢 x.1", Linear(["größe", "年齢", "x.1"])),
        ("`a~(b` + `1e3` + forest", "a~(b 1e3 forest", Linear(["a~(b", "1e3", "forest"])),
    ],
)
def test_a_formula_is_the_model_that_is_written_with_plus(terms, covariates, location):
    covariates = None if covariates is None else covariates.split()
    written = db.DRBART(response="y", covariates=covariates, location=location)
    model = from_formula(f"y ~ {terms}")
    assert model == written
    assert model.to_yaml() == written.to_yaml()


@pytest.mark.parametrize(
    ("given", "covariates", "scale"),
    [
        (None, ["a"], Forest()),
        ("~ 1", ["a"], Constant()),
        ("constant", ["a"], Constant()),
        (
            "~ constant(min_bandwidth=auto) + z",
            ["a", "z"],
            Constant(min_bandwidth="auto") + Linear("z"),
        ),
        ("~ forest(z, bandwidth=Gamma(2))", ["a", "z"], forest("z", bandwidth=dist.Gamma(2))),
        ("~ forest() + (1 | g)", None, Forest() + Group("g")),
        (Forest(trees=5), ["a"], Forest(trees=5)),
        (forest("z") + Offset("w"), ["a", "z", "w"], forest("z") + Offset("w")),
    ],
)
def test_the_scale_is_a_formula_or_terms(given, covariates, scale):
    written = db.DRBART(response="y", covariates=covariates, location=forest("a"), scale=scale)
    assert from_formula("y ~ forest(a)", scale=given) == written


@pytest.mark.parametrize(
    ("left", "given", "transform"),
    [
        ("log(y)", {}, "log"),
        ("np.log(`y`)", {"transform": "log"}, "log"),
        ("np.arcsinh(y)", {"transform": None}, "asinh"),
        ("logit(y)", {"bounds": (0, 1)}, "logit"),
    ],
)
def test_a_function_of_the_response_is_its_transform(left, given, transform):
    written = db.DRBART(response="y", **given | {"transform": transform})
    assert from_formula(f"{left} ~ forest()", **given) == written


@pytest.mark.parametrize(
    ("terms", "own", "location", "scale"),
    [
        ("forest(a) + b + offset(c) + t:forest(a) + (1 | g)", {}, "a", "a b c t"),
        ("forest() + b + (1 | g)", {}, "a c t", "a b c t"),
        ("forest() + b", {"covariates": ["c"]}, "c", "b c"),
        ("forest(a)", {"tilt": forest("c")}, "a", "a c"),
        ("1", {}, "", ""),
    ],
)
def test_the_forests_see_the_columns_that_the_manual_says(terms, own, location, scale):
    rng = np.random.default_rng(0)
    table = {name: rng.random(40) for name in "yabct"} | {"g": rng.integers(0, 4, 40)}
    structure, training = from_formula(f"y ~ {terms}", **own)._read(table)
    seen = {
        slot.name: " ".join(sorted(n for n in training.covariate_names if term._sees(n, slot)))
        for term, slot in structure.terms
        if isinstance(term, Forest)
    }
    assert (seen["location"], seen["scale"]) == (location, scale)


@pytest.mark.parametrize(
    ("formula", "marked", "remedy"),
    [
        ("y ~ x + a*b", "a*b", "forest(a, b)"),
        ("y ~ x + a:b", "a:b", "one column and one forest"),
        ("y ~ a:b:forest(x)", "a:b:forest(x)", "one column and one forest"),
        ("y ~ log(t):forest(x)", "log(t)", "a column of the table"),
        ("y ~ t:forest(x, by=s)", "t", "has 'by' already"),
        ("y ~ 0 + x", "0", "has an intercept"),
        ("y ~ x - 1", "- 1", "has an intercept"),
        ("y ~ (-1 + x | g)", "-1", "has an intercept"),
        ("y ~ forest() - x + z", "- x", "name the others"),
        ("y ~ x + 2", "2", "backticks"),
        ("y ~ x + True", "True", "backticks"),
        ("y ~ x + ``", "``", "name of a column"),
        ("y ~ (x || g)", "||", "single |"),
        ("y ~ (x | g | h)", "x | g | h", "one |"),
        ("y ~ x + 1 | g", "x + 1 | g", "needs parentheses"),
        ("y ~ group(1 | g, slopes=a)", "slopes=a", "before the |"),
        ("y ~ (a + b + c + d + e | g)", "a + b + c + d + e | g", "at most 4 slopes"),
        ("y ~ a + np.log(x)", "np.log(x)", "a column of the table"),
        ("y ~ I(x**2)", "I(x**2)", "a column of the table"),
        ("y ~ (x > 1)", "x > 1", "a column of the table"),
        ("y ~ offset(log(n))", "log(n)", "a column of the table"),
        ("y ~ forest(C(a))", "C(a)", "'categorical'"),
        ("y ~ s(x)", "s(x)", "soft=True"),
        ("y ~ Forest(x)", "Forest(x)", "Did you mean 'forest'?"),
        ("y ~ .", ".", "forest()"),
        ("y ~ {x + 1}", "{", "no braces"),
        ("y ~ forest(increasing=[a, b])", "[", "Join several columns with +"),
        ("y ~ forest(x, monotone=x)", "monotone=x", "increasing=age"),
        ("y ~ forest(increasing=a, decreasing=a)", "decreasing=a", "both directions"),
        ("y ~ forest(x, tres=5)", "tres=5", "Did you mean 'trees'?"),
        ("y ~ forest(x, soft=True, trees=-5)", "trees=-5", "'trees' is -5"),
        ("y ~ forest(x, trees=2*5)", "2*5", "plain number"),
        ("y ~ forest(covariates=x)", "covariates=x", "without a name"),
        ("y ~ offset(x, self=1)", "self=1", "Remove it"),
        ("y ~ linear()", "linear()", "names no column"),
        ("y ~ constant(x)", "x", "only named settings"),
        ("y ~ linear(x, prior=Normal(0, -2))", "prior=Normal(0, -2)", "above zero"),
        ("y ~ linear(x, prior=dist.Normal(0, 2))", "dist.Normal(0, 2)", "no module"),
        ("y ~ trees=5", "trees=5", "within a term"),
        ("y ~ a b + c", "b", "missing term"),
        ("y ~ a + * b", "*", "missing term"),
        ("y ~ a + + b", "+ +", "two signs"),
        ("y ~ a +", "", "missing here"),
        ("y ~ forest(a) (1 | g)", "(", "Put a +"),
        ("y ~ forest(a + offset(b)", "(", "not closed"),
        ("y ~ a)", ")", "closes nothing"),
        ("y ~ `a b", "`", "not closed"),
        ("y ~ forest(by='a\")", "'", "not closed"),
        ("y ~ a$b", "$", "backticks"),
        ("y ~ ²", "²", "backticks"),
        ("forest(x)", "forest(x)", "no ~"),
        ("~ x", "~", "no response"),
        ("y ~ x, sigma ~ z", "~", "only one ~"),
        ("sqrt(y) ~ x", "sqrt(y)", "log()"),
        ("y | cens(c) ~ x", "y | cens(c)", "Censoring"),
        ("y ~ a + y + b", "y", "both the response"),
        ("y ~ a + linear(b, a) + c", "linear(b, a)", "Keep it in one"),
        ("y ~ (1 | g) + a + forest(g) + b", "forest(g)", "labels of groups"),
        ("y ~ a + constant()", "constant()", "only the scale"),
    ],
)
def test_a_mistake_is_marked_and_has_a_remedy(formula, marked, remedy):
    message, found = refusal(formula)
    start = int(re.match(r"In the formula, at character (\d+): ", message)[1]) - 1
    assert (found, formula[start : start + len(marked)]) == (marked, marked)
    assert remedy in message


@pytest.mark.parametrize(
    ("own", "marked", "title"),
    [
        ({"scale": "~ z + forest(x, soft=True)"}, "forest(x, soft=True)", "the scale's formula"),
        ({"scale": "sigma ~ z"}, "sigma", "the scale's formula"),
        ({"scale": "forest(z)"}, "forest(z)", "the scale's formula"),
        ({"transform": "asinh"}, "log(y)", "the formula"),
        ({"censoring": db.Censoring(event="a"), "categorical": ["b"]}, "a", "the formula"),
    ],
)
def test_a_mistake_that_involves_a_setting_is_marked(own, marked, title):
    message, found = refusal("log(y) ~ x + a + b", **own)
    assert (found, message.startswith(f"In {title}, ")) == (marked, True)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"response": "y"}, "The formula gives .* Leave out 'response'"),
        ({"location": Forest()}, "The formula gives .* Leave out 'location'"),
        ({"covariates": ["x"]}, "The formula names every column"),
        ({"transfrom": "log"}, "DRBART has no setting 'transfrom'"),
        ({"categorical": ["z"]}, "'z' is declared categorical"),
        ({"scale": 3}, "In 'scale'"),
        ({"formula": ["y ~ x"]}, "A formula is text"),
    ],
)
def test_a_mistake_in_a_setting_is_not_blamed_on_a_term(own, message):
    with pytest.raises(db.InputError, match=f"^{message}"):
        from_formula(**{"formula": "y ~ x"} | own)


def test_the_mark_lines_up_after_wide_characters_and_line_breaks():
    with pytest.raises(db.InputError) as caught:
        from_formula("年齢 ~\nx + a*b")
    assert str(caught.value).splitlines()[1:] == ["    年齢 ~ x + a*b", " " * 15 + "^^^"]


def test_the_manual_shows_a_real_error():
    with pytest.raises(db.InputError) as caught:
        from_formula("y ~ forest(x, tres=50)")
    assert str(caught.value) in (ROOT / "docs/reference/formulas.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        pytest.param("x" * 10_000, "10,000 characters", id="length"),
        pytest.param("(" * 2000 + "x" + ")" * 2000, "20 deep", id="parentheses"),
        pytest.param("-" * 5000 + "x", "two signs", id="signs"),
        pytest.param("a*b/" * 2000 + "c", "20 deep", id="operators"),
        pytest.param("f" + "()" * 4000, "20 deep", id="calls"),
        pytest.param("+".join(f"(1|g{k})" for k in range(900)), "100 terms", id="terms"),
        pytest.param(f"forest(leaf_scale={'9' * 5000})", "finite", id="digits"),
    ],
)
def test_a_formula_past_a_limit_is_refused_briefly(terms, remedy):
    message, marked = refusal(f"y ~ {terms}")
    assert remedy in message
    assert len(message + marked) < 250


def test_a_long_sum_is_not_deep():
    columns = [f"x{k}" for k in range(1500)]
    assert from_formula("y ~ " + "+".join(columns)).location == Linear(columns)


@mock.patch.dict(KINDS)
def test_a_new_kind_of_term_needs_no_change_to_formulas():
    class Jump(Term):
        kind: Literal["jump"] = "jump"
        column: str
        at: float

    assert from_formula("y ~ jump(column=x, at=-0.5)").location == Jump(column="x", at=-0.5)


def test_nothing_is_evaluated(tmp_path):
    call = f"open('{tmp_path / 'made'}', 'w')"
    for formula in f"y ~ {call}", f"{call} ~ x", f"y ~ linear(x, prior=Normal({call}))":
        with pytest.raises(db.InputError):
            from_formula(formula)
    assert list(tmp_path.iterdir()) == []


def test_the_parser_is_imported_only_for_a_formula():
    script = "import sys, drbart; drbart.DRBART(response='y'); sys.exit('formulae' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_a_model_file_takes_a_formula_and_is_saved_as_terms(tmp_path):
    model = loaded(tmp_path, "formula: y ~ t:forest(a) + (1 | g)\nscale: ~ 1\ntransform: log")
    assert model == from_formula("log(y) ~ t:forest(a) + (1 | g)", scale=Constant())
    assert "~" not in model.to_yaml()
    assert loaded(tmp_path, model.to_yaml()) == model
    assert loaded(tmp_path, "formula: y ~ a\nscale: {trees: 5}").scale == Forest(trees=5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("formula: y ~ a\nresponse: y", "Leave out 'response'"),
        ("formula: y ~ a\nlocation: forest", "Leave out 'location'"),
        ("formula: y ~ a\ncls: 1", "no setting 'cls'"),
        ("formula: y ~ a*b", "at character 5"),
        ("formula: 3", "A formula is text"),
        ("response: y\nscale: ~ forest(a)", "write 'formula:'"),
        ("family: dpmm\nformula: y ~ a", "DPMM does not support a formula"),
    ],
)
def test_a_mistake_in_a_model_file_names_the_file(tmp_path, text, message):
    with pytest.raises(db.InputError, match=rf"model\.yaml.*{message}"):
        loaded(tmp_path, text)


@pytest.mark.parametrize("family", ["DPMM", "DRGP", "PSBPM", "SBARTDS"])
def test_a_baseline_refuses_a_formula_by_name(family):
    with pytest.raises(db.InputError, match=f"{family} does not support a formula. Use DRBART"):
        getattr(db, family).from_formula("y ~ x")


def test_a_formula_among_the_settings_is_sent_to_from_formula():
    with pytest.raises(db.InputError, match=r"Use DRBART\.from_formula"):
        db.DRBART(formula="y ~ x")


KEYWORDS = sorted({"increasing", "self", *Forest.model_fields, *Group.model_fields})
ATOMS = st.sampled_from(
    ["a", "b", "g", "y", "`a b`", "``", "'a'", "0", "1", "2", "1e-3", "1e999", "True", "None"]
)
FUNCTIONS = ["forest", "linear", "offset", "group", "constant", "log", "Normal", "Gamma"]
SYMBOLS = st.sampled_from([*"()()++,,-*/:|~=.[]{}<!%`'\" ", "**", *FUNCTIONS, *KEYWORDS])
SOUP = st.lists(ATOMS | SYMBOLS, max_size=12).map("".join)


def larger(smaller):
    """Expressions that the parser accepts, so that they reach the code that gives them meaning."""
    keyword = st.builds("{}={}".format, st.sampled_from(KEYWORDS), smaller)
    arguments = st.lists(smaller | keyword, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), arguments),
        st.builds("{} {} {}".format, smaller, st.sampled_from("+++-:/*"), smaller),
        st.builds("({} | {})".format, smaller, smaller),
    )


SIDES = {"text": st.text(), "soup": SOUP, "grammar": st.recursive(ATOMS, larger, max_leaves=6)}


@pytest.mark.parametrize("kind", SIDES)
@settings(max_examples=300)
@given(st.data())
def test_any_text_gives_a_model_or_an_input_error(kind, data):
    side = data.draw(SIDES[kind])
    for arguments in [side], [f"y ~ {side}"], [f"{side} ~ a"], ["y ~ a", f"~ {side}"]:
        try:
            model = from_formula(*arguments)
        except db.InputError as error:
            message = str(error)
        else:
            saved = yaml.safe_load(model.to_yaml())
            del saved["format_version"]
            assert db.DRBART(**saved) == model
            continue
        assert re.fullmatch(r"(?s)In the .*formula, at character \d+: .+\n {4}.*\n +\^+", message)


@given(st.text(st.characters(exclude_characters="`", codec="utf-8"), min_size=1))
@example(" 1 + (x ~ ")
def test_backticks_quote_any_name(name):
    assert from_formula(f"`y{name}` ~ forest(`{name}`)") == db.DRBART(
        response=f"y{name}", covariates=[name], location=forest(name)
    )
