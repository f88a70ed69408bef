import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import KEY

import jaxswitch as jsw
from jaxswitch import PerPath
from jaxswitch._cli import build_parser, model_options
from jaxswitch._io import storage

ROWS = np.array(
    [[0.1, 0.25, 0.5, 2.0, 1.0], [-0.2, 0.125, 0.75, 3.0, 0.5], [0.3, 0.5, 0.25, 4.0, 2.0]]
)
FRAME = pd.DataFrame(ROWS, columns=["mu", "sigma_0", "sigma_1", "y0", "t1"])
MODEL = """
import jax, jaxswitch as jsw
decay = jsw.SwitchingSDE(
    lambda t, y, p: jax.tree.map(lambda x: -p["k"] * x, y),
    lambda t, y, p: jax.tree.map(lambda x: 0 * x, y),
    [[0.0]], {"k": 1.0}, noise="scalar", lower={"S": 0.0, 'a,"b': None},
)
"""


def expected():
    model = jsw.models.gbm(PerPath(ROWS[:, 0]), PerPath(ROWS[:, 1:3]))
    return jsw.simulate(model, PerPath(ROWS[:, 3]), PerPath(ROWS[:, 4]), key=KEY, n_paths=3).y


@pytest.mark.parametrize("kind", ["csv", "german", "xlsx"])
def test_each_row_is_a_path(run, kind):
    frame = FRAME.assign(note="x")
    if kind == "xlsx":
        frame.to_excel("rows.xlsx", index=False)
    else:
        options = {"sep": ";", "decimal": ",", "encoding": "utf-16"} if kind == "german" else {}
        frame.rename(columns=str.upper).to_csv(f"rows.{kind}", index=False, **options)
    printed = run(f"simulate gbm --table rows.{kind} --out run.npz --chunk-size 2")
    assert "did not use the columns 'note'" in printed.err.lower()
    solution, stored = jsw.load("run.npz")
    np.testing.assert_allclose(solution.y, expected(), rtol=1e-12)
    assert stored["model"]["params"]["mu"]["value"] == ROWS[:, 0].tolist()


def test_a_sweep_resumes_only_with_the_same_table(run, monkeypatch):
    def save(path, *args, real=storage.save, **options):
        if path.name == "paths-2-3.npz":
            raise KeyboardInterrupt
        real(path, *args, **options)

    command = "simulate gbm --table rows.csv --out run.csv --chunk-size 2"
    FRAME.to_csv("rows.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "save", save)
        run(command, 130)
    FRAME.replace(0.75, 0.7).to_csv("rows.csv", index=False)
    assert "other settings (model)" in run(command, 2).err
    FRAME.to_csv("rows.csv", index=False)
    run(command)
    np.testing.assert_allclose(pd.read_csv("run.csv").y, expected(), rtol=1e-12)


def test_a_users_model_with_a_dict_for_a_state(run):
    Path("mine.py").write_text(MODEL)
    Path("rows.csv").write_text("k,y0_S\n1,5\n2,7\n")
    command = 'simulate mine.py:decay --y0 S=1 a,"b=1,2 --t1 1 --table rows.csv'
    run(f"{command} --out run.csv --chunk-size 1")
    frame, decay = pd.read_csv("run.csv"), np.exp([-1, -2])
    np.testing.assert_allclose(
        frame[["y_S", 'y_a,"b_1']], np.c_[[5, 7], [2, 2]] * decay[:, None], 1e-5
    )
    assert json.loads(run(f"{command} --json").out)["mean"]["S"] == pytest.approx(frame.y_S.mean())


@pytest.mark.parametrize(
    "text, flags, message",
    [
        ("drift,vol\n1,2\n", "", "needs a column named after one of 'mu', 'sigma'"),
        ("mu,sigma\n1,2\n3,\n", "", "Row 3, column 'sigma' has no value"),
        ("mu,sigma\n1,2\n3,-9\n", "--missing=-9", "Row 3, column 'sigma' has no value"),
        ("mu,sigma\n1,2\nhigh,3\n", "", "Row 3, column 'mu': 'high' is not a number"),
        ("mu\n", "", "no rows"),
        ("mu\n1\n\n2\n", "", "has an empty cell"),
        ("mu,mu\n1,2\n", "", "all match"),
        ("mu,mu_0\n1,2\n", "", "either 'mu' alone"),
        ("mu_0,mu_2\n1,2\n", "", "each entry from 'mu_0' on"),
        ("mu\n1\n2\n", "--paths 1e3", "has 2 rows"),
    ],
)
def test_a_bad_table_is_refused(run, text, flags, message):
    Path("rows.csv").write_text(text)
    assert message in run(f"simulate gbm --table rows.csv {flags}", 2).err


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=2),
    separator=st.sampled_from(",;\t"),
    order=st.permutations(["id", "mu", "y0"]),
)
def test_the_numbers_that_were_written_are_read(tmp_path, values, separator, order):
    frame = pd.DataFrame({"id": ["a", "b"], "mu": values, "y0": [0.5, 1.5]})
    frame[order].to_csv(tmp_path / "rows", sep=separator, index=False)
    args = build_parser().parse_args(["simulate", "gbm", "--table", str(tmp_path / "rows")])
    assert model_options.read(args, None).model.params["mu"].value.tolist() == values
