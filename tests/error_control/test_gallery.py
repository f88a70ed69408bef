"""The gallery's problems. A statistic may be 1% out, and then 2 standard errors more."""

import re

import pytest
from measures import at_tolerance, by_default
from problems import PROBLEMS
from reference import slow_if

QUICK = ["CIR, σ = 1", "Dipole orbit", "28 doses, with breaks", "Brownian bridge"]
SLOWER = [
    *("Telomere", "Hazard that grows with age", "CIR, ten years", "Heston call", "Wright–Fisher"),
    *("Nanomolar decay", "Large and slow beside small and fast", "Cubic from far away"),
    *("Dry friction", "Seasonal SIR", "Lorenz, briefly", "Exit time, far horizon"),
]


@pytest.mark.parametrize("name", slow_if(QUICK + SLOWER, *SLOWER))
def test_the_default_is_right_and_silent(name):
    error, _, warning = by_default(PROBLEMS[name], budget=1e8)
    # The dipole's x ends at 0.63 of its size over the run, by which the promise is measured.
    assert not error.exceeds(0.01 / 0.63 if "Dipole" in name else 0.01) and not warning
    assert error.stderr < 0.03


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("28 doses, without", "near t = 8.00.*8.08.*breaks="),
        ("Spring, 160 periods", "build up.*rtol="),
        pytest.param(
            "Daily cycle for 1,000 days", "changes in time.*rtol=", marks=pytest.mark.slow
        ),
        pytest.param(
            "Ornstein–Uhlenbeck, 10⁷ relaxations", "backstop.*rho", marks=pytest.mark.slow
        ),
    ],
)
def test_the_default_is_wrong_and_says_why(name, advice):
    error, _, warning = by_default(PROBLEMS[name], budget=1e7)
    assert error.exceeds(0.01) and re.search(advice, warning)


TOLERANT = [
    "Spring, 16 periods",
    "Bull and bear market",
    "Cubic from far away",
    "Daily cycle for 1,000 days",
]


@pytest.mark.parametrize("name", slow_if(TOLERANT, *TOLERANT[1:]))
def test_a_tolerance_is_met(name):
    assert at_tolerance(PROBLEMS[name], budget=5e8) <= 1
