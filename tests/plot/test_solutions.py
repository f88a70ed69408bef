import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import KEY, brownian_motion, two_regimes
from scipy import stats

import jaxswitch as jsw
from jaxswitch import plot


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def path():
    model = jsw.models.gbm(generator=two_regimes(5, 5))
    return jsw.solve(model, 1, 2, key=KEY, save_at="mesh")


@pytest.fixture(scope="module")
def batch():
    options = dict(key=KEY, n_paths=20_000, mesh=jsw.FixedMesh(0.5), save_at=[0.01, 1])
    return jsw.simulate(brownian_motion(lower=0.0), 1, 1, **options)


def test_paths_draws_each_step_once_in_its_regime(path, ax):
    assert plot.paths(path, ax=ax) is ax
    for regime, line in enumerate(ax.lines):
        time_inside = np.diff(path.ts)[path.regimes[:-1] == regime].sum()
        assert np.nansum(np.diff(line.get_xdata())) == pytest.approx(time_inside)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 2


def test_mesh_marks_the_backstop_and_the_switches(path, ax):
    main, backstop = plot.mesh(path, ax=ax).lines
    assert len(backstop.get_xdata()) == path.num_backstop
    assert main.get_ydata().sum() + backstop.get_ydata().sum() == pytest.approx(2)
    assert len(ax.collections[0].get_segments()) == path.num_switches


def test_fan_draws_quantiles(batch, ax):
    band = plot.fan(batch, levels=[0.5], ax=ax).collections[0].get_paths()[0].vertices
    quartiles = np.quantile(batch.ys[:, 1], [0.25, 0.75])
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 1, 1]), quartiles)


def test_survival_is_the_first_passage_law(batch, ax):
    t, share = plot.survival(batch, ax=ax).lines[0].get_data()
    exact = 2 * stats.norm.cdf(t[1:] ** -0.5) - 1
    assert np.abs(share[1:] - exact).max() < 4 * 0.5 / 20_000**0.5


def test_a_label_stays_text(batch, ax):
    plot.histogram(batch, label="$\\bad{$ \x1b", ax=ax).figure.draw_without_rendering()
    assert ax.lines[0].get_xdata()[0] == pytest.approx(batch.y.mean())
    assert ax.get_legend().get_texts()[0].get_text().endswith(r"\$\bad{\$ \x1b")


def test_a_plot_says_what_it_needs(batch, ax):
    with pytest.raises(ValueError, match="save_at='mesh'"):
        plot.mesh(batch, ax=ax)
    with pytest.raises(ValueError, match="component is 1"):
        plot.fan(batch, component=1, ax=ax)
