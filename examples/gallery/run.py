"""Print the gallery's table. Arguments keep only the problems whose names contain one of them."""

import sys

import jax

jax.config.update("jax_enable_x64", True)

from measures import at_tolerance, by_default  # noqa: E402
from problems import PROBLEMS  # noqa: E402
from with_diffrax import by_diffrax  # noqa: E402

BUDGET = 5e8  # The most steps for one estimate.


def main(*words: str) -> None:
    print("| Problem | Kind | Steps | Error, % | Warning | Error / `rtol` | Diffrax's error, % |")
    print("|---|---|---|---|---|---|---|")
    right, wrong, ratios = 0, 0, []
    for name, problem in PROBLEMS.items():
        if words and not any(word in name for word in words):
            continue
        error, steps, warning = by_default(problem, BUDGET)
        ratios.append(ratio := at_tolerance(problem, BUDGET))
        theirs = by_diffrax(problem, steps, BUDGET / 10) or ""
        cure = next((x for x in ("breaks", "rho", "rtol") if x in warning), None)
        cells = f"{steps:,.0f}", error, f"`{cure}`" if cure else ""
        met = "refused" if ratio is None else f"{ratio:.2f}"
        print("|", " | ".join(map(str, (name, problem.kind, *cells, met, theirs))), "|", flush=True)
        right += not warning and not error.exceeds(0.01)
        wrong += not warning and error.exceeds(0.02)
    met = [ratio for ratio in ratios if ratio is not None]
    print(
        f"\nOf {len(ratios)}, {right} are within 1% and silent, and {wrong} beyond 2% and silent."
    )
    print(
        f"rtol is refused for {ratios.count(None)}. The worst is {max(met, default=0):.2f} of it."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
