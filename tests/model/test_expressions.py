import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesddc as bd
from bayesddc.model.language.evaluate import Scope
from bayesddc.model.language.expression import parse
from tests import slow

X = [0.0, 1.0, 2.0]
LEAVES = {
    "a": lambda a, b, x: a,
    "b": lambda a, b, x: b,
    "x": lambda a, b, x: x,
    "1.5": lambda *_: 1.5,
}
FORMS = {
    "({} + {})": lambda u, v: u + v,
    "({} - {})": lambda u, v: u - v,
    "({} * {})": lambda u, v: u * v,
    "({} / (1 + {} ** 2))": lambda u, v: u / (1 + v * v),
    "(logistic({}) * -{})": lambda u, v: -v / (1 + math.exp(-u)),
    "(log(2 + {} ** 2) + sqrt(x * exp(logistic({}))))": None,
    "where(x >= 1 and not x == 2, {}, {})": None,
}


def joined(form, left, right):
    def value(a, b, x):
        u, v = left[1](a, b, x), right[1](a, b, x)
        if form.startswith("where"):
            return u if x == 1 else v
        if form.startswith("(log("):
            return math.log(2 + u * u) + math.sqrt(x * math.exp(1 / (1 + math.exp(-v))))
        return FORMS[form](u, v)

    return form.format(left[0], right[0]), value


expressions = st.recursive(
    st.sampled_from(list(LEAVES.items())),
    lambda inner: st.builds(joined, st.sampled_from(list(FORMS)), inner, inner),
    max_leaves=7,
)


@given(expressions)
def test_an_expression_has_pythons_value_and_its_derivatives(expression):
    text, value = expression
    model = bd.Model(
        actions=["on", "off"],
        discount=0,
        parameters={"a": "Normal(0, 1)", "b": "Normal(0, 1)"},
        states={"x": bd.State(X, next="x")},
        payoffs={"on": text, "off": 0},
    )
    term, theta = model._primitives.payoffs, np.array([0.7, -0.4])

    def truth(point):
        return np.array([value(*point, x) for x in X])

    np.testing.assert_allclose(term.value(theta)[::2], truth(theta), atol=1e-12)
    np.testing.assert_allclose(
        term.jacobian(theta)[:, ::2], slow.differences(truth, theta), atol=1e-7
    )


def numbers(text, **columns):
    scope = Scope(lambda name, rows: np.array(columns[name])[rows])
    return scope.term(parse(text), np.arange(len(next(iter(columns.values()))))).offset


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("0 < x <= 2", [0, 1, 0, np.nan]),
        ("x > 0 and 0", [0, 0, 0, 0]),
        ("x > 2 or 1", [1, 1, 1, 1]),
        ("not x", [1, 0, 0, np.nan]),
        ("where(x > 0, 6 / x, -1)", [-1, 3, 2, np.nan]),
        ("min(x, 1, 2) + max(x, 1)", [1, 3, 4, np.nan]),
        ("x // 2 + x % 2 + floor(x / 2) + abs(-x)", [0, 4, 6, np.nan]),
        ("-x ** 2", [0, -4, -9, np.nan]),
    ],
)
def test_a_missing_value_stays_missing_unless_it_cannot_matter(text, truth):
    np.testing.assert_array_equal(numbers(text, x=[0, 2, 3, np.nan]), truth)


def test_pythons_keywords_and_greek_letters_are_ordinary_names():
    columns = {"lambda": [2.0], "in": [3.0], "ϰ": [4.0], "fleet size": [1.0]}
    assert numbers("lambda * in + ϰ - `fleet size`", **columns) == 9


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("len(open('x').read())", "len"),
        ("x.__class__", "dot"),
        ("[x for x in y]", "Cannot read"),
        ("x ^ 2", "**"),
        ("x & y", "'and'"),
        ("x = 1", "=="),
        ("1 if x else 2", "where"),
        ("2 x", "'*'"),
        ("x # + 1", "#"),
        ("0,5", "point"),
        ("log(x, 2)", "1 argument"),
        ("1e999", "finite"),
        ("", "empty"),
        ("-" * 300 + "1", "nests"),
    ],
)
def test_what_is_not_on_the_whitelist_is_refused_with_a_remedy(text, word):
    with pytest.raises(bd.InputError) as caught:
        parse(text)
    assert word in str(caught.value)


@given(st.text(alphabet="ax1.()[]+-*/<=>,'\"` e_\\\n{}:!", max_size=12))
def test_any_text_is_parsed_or_refused_cleanly(text):
    try:
        expression = parse(text)
    except bd.InputError:
        return
    assert all(name in text for name in expression.names)
