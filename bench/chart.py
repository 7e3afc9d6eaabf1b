"""Draw docs/speed.png from what `./run bench bench_peers.py` left in bench/timings.csv."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
JOBS = ["General hazard", "Royston-Parmar", "Log-hazard spline", "Penalised spline", "Pohar-Perme"]

timings = pd.read_csv(HERE / "timings.csv")
figure = Figure((11, 3.1), layout="constrained")
for job, ax in zip(JOBS, figure.subplots(1, len(JOBS), sharex=True, sharey=True), strict=True):
    colours = iter(["#D55E00", "#E69F00"])
    for name, runs in timings[timings["work"] == job].groupby("contender", sort=False):
        colour = "#0072B2" if name == "fasthaz" else next(colours)
        ax.loglog(runs["rows"], runs["seconds"], "o-", color=colour, markersize=3, label=name.removeprefix("R "))
    ax.set(title=job, xlabel="Patients", ylim=(1e-3, 1e5))
    ax.set_xticks([1e3, 1e4, 1e5, 1e6], ["1k", "10k", "100k", "1M"])
    ax.set_yticks([1e-3, 0.1, 10, 1e3], ["1 ms", "0.1 s", "10 s", "1,000 s"])
    ax.minorticks_off()
    ax.grid(color="#E8E8E8")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(fontsize="small", frameon=False, loc="upper left")
figure.savefig(HERE.parent / "docs" / "speed.png", dpi=110)
