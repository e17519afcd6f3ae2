"""The table and the plots of the paper's experiments."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import FuncFormatter, NullFormatter

# The authors' medians at two sizes, from the result files of Tim907/oblivious_sketching_varreglogreg.
PUBLISHED = {
    ("covertype", "logistic"): (
        (5000, 21000),
        {1: (1.056, 1.010), 2: (1.025, 1.005), 5: (1.024, 1.004), 10: (1.024, 1.004)},
    ),
    ("kddcup", "logistic"): ((10000, 40000), {1: (16.4, 2.17), 2: (6.36, 1.67), 5: (8.82, 1.72), 10: (9.24, 1.97)}),
    ("synthetic", "logistic"): ((1750, 4000), {1: (6.42, 6.32), 2: (6.44, 1.07), 5: (2.02, 1.12), 10: (2.74, 1.43)}),
    ("covertype", "l1"): ((5000, 21000), {2: (1.041, 1.037), 5: (1.052, 1.035), 10: (1.051, 1.030)}),
    ("kddcup", "l1"): ((10000, 40000), {2: (1.071, 1.031), 5: (1.088, 1.025), 10: (1.107, 1.042)}),
}
COLOURS = {
    "recover, s = 3": "black",
    "paper, s = 1": "tab:red",
    "paper, s = 2": "tab:orange",
    "paper, s = 5": "tab:green",
    "paper, s = 10": "tab:blue",
    "uniform sample": "tab:gray",
    "Cauchy sketch": "tab:olive",
    "scikit-learn SGD": "tab:purple",
    "River": "tab:cyan",
    "Vowpal Wabbit": "tab:brown",
}
SIZES = {"solver_rows": "rows given to the solver", "stored_rows": "rows stored", "bytes": "bytes stored"}


def write_results(results, folder):
    folder.mkdir(parents=True, exist_ok=True)
    groups = pd.DataFrame(results).groupby(["data", "loss", "penalty", "method", "step"])
    table = groups[list(SIZES)].median().astype(int)
    table = table.join(groups["ratio"].agg(seeds="size", median="median", worst="max")).reset_index()
    table.to_csv(folder / "results.csv", index=False, float_format="%.5g")
    plain = [(data, loss, 0) for data, loss in PUBLISHED]
    for loss in ("logistic", "l1"):
        _draw(table, [[(*case, size) for case in plain if case[1] == loss] for size in SIZES], folder / f"{loss}.png")
    penalised = [[(*case[:2], penalty, "stored_rows") for case in plain[:3]] for penalty in (0.1, 0.5, 1)]
    _draw(table, penalised, folder / "variance.png")
    _draw(table, [[("lower_bound", "logistic", 1, "solver_rows")]], folder / "lower-bound.png")


def _draw(table, panels, path):
    size = (4 * len(panels[0]) + 2, 3 * len(panels))
    figure, grid = plt.subplots(len(panels), len(panels[0]), figsize=size, squeeze=False, layout="constrained")
    legend = {}
    for axes, panel in zip(grid.flat, (panel for row in panels for panel in row), strict=True):
        _panel(axes, table, *panel)
        legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=70)
    plt.close(figure)


def _panel(axes, table, data, loss, penalty, size):
    """The excess over the optimum is on a logarithmic scale. A band reaches from the median to the worst seed."""
    rows = table[(table["data"] == data) & (table["loss"] == loss) & (table["penalty"] == penalty)]
    for method, points in rows[rows["method"].isin(COLOURS)].groupby("method"):
        median, worst = ((points[name] - 1).clip(lower=1e-4) for name in ("median", "worst"))
        if points[size].any():
            axes.plot(points[size], median, ".-", color=COLOURS[method], label=method)
            axes.fill_between(points[size], median, worst, color=COLOURS[method], alpha=0.1, linewidth=0)
        else:
            axes.axhline(median.item(), color=COLOURS[method], linestyle=":", label=method)
    if size == "solver_rows" and not penalty:
        sizes, medians = PUBLISHED[data, loss]
        for copies, ratios in medians.items():
            colour, label = COLOURS[f"paper, s = {copies}"], f"published, s = {copies}"
            axes.plot(sizes, [ratio - 1 for ratio in ratios], "x", color=colour, label=label)
    title = f"{data.replace('_', ' ')}, {loss}" + (f", λ = {penalty}" if penalty else "")
    axes.set(xscale="log", yscale="log", xlabel=SIZES[size], ylabel="loss ratio − 1", title=title)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
