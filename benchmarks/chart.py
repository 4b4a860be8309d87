"""The README's chart."""

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.bench import COLUMNS, RECORDS

CLIENTS = ("redcap-async", "PyCap 2.7", "PyCap, batched by\nhand on 4 threads")


def draw(wall_times, path):
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    plots = figure.subplots(1, len(wall_times), sharex=True, sharey=True)
    for plot, (job, samples) in zip(plots, wall_times.items(), strict=True):
        bars = plot.barh(CLIENTS, [s.median for s in samples], color=["#1f6fb2", "#999", "#bbb"])
        plot.bar_label(bars, fmt="%.1f s", padding=3)
        plot.set(title=job, xticks=[])
        plot.margins(x=0.15)
        plot.spines[["top", "right", "bottom"]].set_visible(False)
    plots[0].invert_yaxis()
    figure.supxlabel(
        f"Wall time for {RECORDS:,} records x {COLUMNS} columns. "
        "Simulated server: four workers, 1 ms a record.",
        fontsize=9,
    )
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "chart"}):
        figure.savefig(path, metadata={"Date": None})
