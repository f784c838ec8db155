import contextlib

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import drbart as db

TEXT = "response: größe\ncovariates:\n  - âge\nlocation:\n  trees: 7\n"
MODEL = db.DRBART(response="größe", covariates=["âge"], location=db.Forest(trees=7))


def load(tmp_path, content):
    (tmp_path / "model.yaml").write_bytes(content)
    return db.load_model(tmp_path / "model.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", "\t\r\n", "\r\n\t\r\n"])
def test_a_file_as_windows_saves_it_is_the_same_model(tmp_path, encoding, line_end):
    assert load(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == MODEL


def test_aliases_and_long_lists_are_within_the_limits(tmp_path):
    names = tuple(f"x{i}" for i in range(2000))
    text = f"response: y\ncovariates: &all [{', '.join(names)}]\nscale: {{covariates: *all}}"
    assert load(tmp_path, text.encode()).scale.covariates == names


@pytest.mark.parametrize(
    ("text", "number"),
    [("010", 10), ("+0_10", 10), ("!!int 010", 10), ("09", 9), ("010.5", 10.5), ("1e-3", 0.001)],
)
def test_a_number_is_decimal_despite_a_leading_zero(tmp_path, text, number):
    assert load(tmp_path, f"response: y\nresolution: {text}".encode()).resolution == number


@pytest.mark.parametrize("text", ["1:30", "1:30.5", "no", "2024-01-31"])
def test_nothing_else_becomes_a_number(tmp_path, text):
    with pytest.raises(db.InputError, match="'resolution' should be"):
        load(tmp_path, f"response: y\nresolution: {text}".encode())


def test_names_that_look_like_numbers_come_back(tmp_path):
    model = db.DRBART(response="010", covariates=["1:30", "no", "09", "1e3", "0x1F"])
    assert load(tmp_path, model.to_yaml().encode()) == model


KEYS = [*db.DRBART.model_fields, *db.Forest.model_fields, "format_version", "lower", "<<", "? [a]"]
VALUES = st.recursive(
    st.sampled_from(
        [
            *("y", "0", "-1", "010", "0b_", "1e999", ".nan", "9" * 5000, "~", "no", "=", "''"),
            *("2024-13-45", "&a x", "*a", "dpmm", "paper", "logit", "constant", '"\\ud800"', "|"),
            *(f"!!{tag} x" for tag in ("int", "bool", "timestamp", "binary", "map", "set", "omap")),
            *("!!float ''", "!!binary aGk=", "!!set {a}", "!!python/name:os.system", "\n- a"),
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{{}: {}}}".format, st.sampled_from(KEYS), inner)
    ),
    max_leaves=3,
)
LINES = st.builds("{}: {}\n".format, st.sampled_from(KEYS), VALUES).map(str.encode)


@settings(max_examples=200)
@given(
    st.binary() | st.lists(LINES, max_size=2).map(lambda lines: b"".join(lines) + b"response: y")
)
@example(b"response: !!bool x")
@example(b"response: !!timestamp x")
def test_any_bytes_give_a_model_or_an_input_error(tmp_path_factory, content):
    with contextlib.suppress(db.InputError):
        assert load(tmp_path_factory.getbasetemp(), content).response is not None


def doubling(first, step):
    return f"a0: &a0 {first}\n" + "".join(
        f"a{i + 1}: &a{i + 1} {step.replace('@', f'*a{i}')}\n" for i in range(40)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("response: y\nscale:\n\ttrees: 3", "line 3: it has a tab"),
        ("response:\xa0y\npreset: paper", "no-break spaces"),
        ("#" * 2**21 + "\n", "over 2 MB"),
        ("response: " + "[" * 100_000, "more than 20 levels of nesting"),
        (doubling("[x]", "[@]"), "more than 20 levels of nesting"),
        (doubling("[x]", "[@, @, @, @]"), "more than 50,000 values"),
        (doubling("{x: 1}", "{<<: [@, @, @, @]}"), "more than 50,000 values"),
        (doubling("x" * 9000, "[@, @]"), "more than 2,097,152 characters"),
        ("response: " + "1:" * 6000 + "1", "more than 10,000 characters in one value"),
        ("response: &a [*a]", "an alias inside the part that it names"),
    ],
    ids=lambda value: value[:30],
)
def test_a_file_past_a_limit_is_refused(tmp_path, text, message):
    with pytest.raises(db.InputError, match=message):
        load(tmp_path, text.encode())
