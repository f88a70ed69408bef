import json
from pathlib import Path

import numpy as np
import pytest
from reference import assert_near

EXACT = {
    0.5: [816.0852, 862.1313, 770.1476, -291.07, -347.91],
    1.0: [812.2053, 859.2807, 765.3499, -425.19, -506.00],
}


def test_the_study_agrees_with_the_exact_values_and_its_files_with_its_table(run):
    rows = json.loads(run("telomere --repeats 4 --json").out)["results"]
    folder = Path("telomere-study")
    finals = np.genfromtxt(folder / "final_lengths.csv", delimiter=",", names=True)
    for b, exact in EXACT.items():
        own = [row for row in rows if row["drift_factor"] == b]
        np.testing.assert_allclose([row["exact"] for row in own], exact, atol=0.005)
        assert_near([row["mean"] for row in own], [row["stderr"] for row in own], exact)
        assert finals["switching"][finals["drift_factor"] == b].mean() == pytest.approx(
            own[0]["mean"]
        )
    assert rows[0]["paper"] == 814.33 and len(list(folder.glob("*.png"))) == 6
    assert "already exists" in run("telomere --out telomere-study", 2).err

    # Without breaks or a difference between the regimes, the loss is c·t.
    table, said = run("telomere --repeats 4 --c 5 5 --a 0 0")
    assert "Simulated by the native engine on the CPU." in said
    assert "850.00 ± 0.00    850.00         -" in table and "median day is 100.0" in table
    changes = np.genfromtxt("telomere-study-2/changes.csv", delimiter=",", names=True)
    np.testing.assert_allclose(changes["end"] - changes["start"], -125)


@pytest.mark.parametrize(
    "flags", ["--paths 1", "--a -1 1", "--first-day 40", "--h-max 0", "--c nan 1"]
)
def test_bad_settings_exit_with_2_and_write_nothing(run, flags):
    assert run(f"telomere {flags}", 2).err.count("\n") == 1
    assert not list(Path().iterdir())
