"""The same data give the same fit in any container, and no gap is ever read as a number."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lmec_scipy import curve_fit, fit

NAMED = "missing values"


class Foreign:
    """As little of an array as another library may offer."""

    def __init__(self, values):
        self.values = np.array(values)
        self.ndim = self.values.ndim

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __getitem__(self, key):
        return Foreign(self.values[key])


def masked(dtype):
    return lambda v: np.ma.array(np.nan_to_num(v, nan=99).astype(dtype), mask=np.isnan(v))


def times(dtype):
    return lambda v: np.where(np.isnan(v), -(2**63), np.nan_to_num(v).astype("i8")).astype(dtype)


#: Each takes small whole numbers, with NaN for a gap.
CONTAINERS = {
    "list": list,
    "tuple with None": lambda v: tuple(None if np.isnan(each) else int(each) for each in v),
    "list with masked": lambda v: list(masked(float)(v)),
    "objects": lambda v: v.astype(object),
    "strided": lambda v: np.repeat(v, 2)[::2],
    "foreign": Foreign,
    **{kind: lambda v, kind=kind: v.astype(kind) for kind in ("f2", "f4", ">f8", "longdouble")},
    **{f"masked {kind}": masked(kind) for kind in ("u1", "i8", "f4", "f8", "M8[D]")},
    **{kind: times(kind) for kind in ("M8[s]", "m8[ns]")},
    "list of dates": lambda v: list(times("M8[D]")(v)),
}
if find_spec("pandas"):
    pd = import_module("pandas")
    for kind in "float64", "Float32", "Int64", "UInt8":
        CONTAINERS[f"Series {kind}"] = lambda v, k=kind: pd.Series(v, v[::-1]).astype(k)
        CONTAINERS[f"Index {kind}"] = lambda v, k=kind: pd.Index(pd.Series(v).astype(k))
        CONTAINERS[f"values {kind}"] = lambda v, k=kind: pd.Series(v).astype(k).array
    CONTAINERS["objects with NA"] = lambda v: pd.Series(v).astype("Int64").astype(object)
if find_spec("jax"):
    CONTAINERS["jax"] = lambda v: import_module("jax.numpy").asarray(v)
containers = st.sampled_from(list(CONTAINERS))


def line(x, slope, intercept):
    return slope * np.asarray(x, dtype=float) + intercept


@settings(max_examples=50)
@given(
    kinds=st.tuples(containers, containers, containers),
    gaps=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), max_size=3),
    policy=st.sampled_from([None, "raise", "omit"]),
    seed=st.integers(0, 99),
)
def test_the_same_fit_or_a_clear_error(kinds, gaps, policy, seed):
    random = np.random.default_rng(seed)
    x = random.permutation(20)[:10]
    table = np.array([x, 3 * x + random.integers(5, 15, 10), random.integers(1, 4, 10)], float)
    for place in gaps:
        table[place] = np.nan
    x, y, sigma = (CONTAINERS[kind](row) for kind, row in zip(kinds, table, strict=True))
    if gaps and policy != "omit":
        with pytest.raises(ValueError, match=NAMED):
            curve_fit(line, x, y, sigma=sigma, nan_policy=policy)
        return
    whole = table[:, ~np.isnan(table).any(axis=0)]
    expected = np.polyfit(whole[0], whole[1], 1, w=1 / whole[2])
    assert_allclose(curve_fit(line, x, y, sigma=sigma, nan_policy=policy)[0], expected, atol=1e-4)


X = np.array([1.0, 2, np.nan, 4, 5, 7])
Y = np.array([2.0, 5, 70, 9, 9, 15])
LINE = np.polyfit(np.delete(X, 2), np.delete(Y, 2), 1)


@pytest.mark.parametrize("kind", ["masked f8", "M8[s]", "tuple with None"])
def test_a_gap_in_one_of_several_predictors(kind):
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x = CONTAINERS[kind](X), np.ones(6)
    assert_allclose(fit(plane, x, Y, nan_policy="omit").x, LINE, atol=1e-5)
    with pytest.raises(ValueError, match=f"`x`.*{NAMED}"):
        fit(plane, x, Y, check_finite=False)


def test_a_gap_that_the_model_reads_from_a_table():
    table = pytest.importorskip("pandas").DataFrame({"t": X, "note": "text"})
    with pytest.raises(ValueError, match=f"`x` has {NAMED}"):
        fit(lambda d, a, b: a * d.t + b, table, Y)
    assert_allclose(
        fit(lambda d, a, b: a * d.t + b, table, Y, nan_policy="omit").x, LINE, atol=1e-5
    )
    with pytest.raises(ValueError, match=NAMED):
        fit(lambda d, a, b: a * d["t"] + b, {"t": masked(float)(X)}, Y)


def test_pandas_dates_reach_the_model_as_dates():
    pd = pytest.importorskip("pandas")
    dates = pd.Series(pd.to_datetime(X - 1, unit="D", origin="2024-05-01", utc=True))
    by_day = fit(lambda d, a, b: a * d.dt.day + b, dates, Y, nan_policy="omit")
    assert_allclose(by_day.x, LINE, atol=1e-5)
    with pytest.raises(ValueError, match=NAMED):
        fit(lambda d, a, b: a * d.dt.day + b, dates, Y)
    with pytest.raises(TypeError, match="Turn times into numbers"):
        fit(lambda d, a, b: a * d + b, dates, Y, nan_policy="omit")
