"""The paper's five cases at its settings, over 7 seeds. Rewrites the table in docs/paper.md.

    python benchmarks/paper.py DATA_FOLDER

The folder holds ecg.npz, kolmogorov.npz and boundary_layer.npz; see the scripts in pipelines/.
"""

import logging
import runpy
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
MARK = "<!-- written by benchmarks/paper.py -->"
SEEDS = range(7)

# What the paper prints, and the median error that the authors' program gave on their records.
CASES = {
    "lorenz": {"delay": "1.7", "program": "0.025", "energy": "2.8 %"},
    "roessler": {"delay": "0.6", "program": "0.026"},
    "ecg": {"delay": "0.14", "program": "0.014"},
    "kolmogorov": {"delay": "none", "program": "0.0015", "bursts": "62 : 58"},
    "boundary_layer": {"delay": "0.25", "program": "0.039", "resolved": "64 %"},
}


def column(case, published, folder):
    fit = runpy.run_path(str(ROOT / "pipelines" / f"{case}.py"))["fit"]
    path = [] if case in ("lorenz", "roessler") else [str(folder / f"{case}.npz")]
    models = [fit(*path, seed=seed) for seed in SEEDS]
    # Member 0 is the run's default simulation: one path of the record's length for each seed.
    runs = [model.validation_.isel(member=0) for model in models]

    def over_seeds(name):
        return np.array([float(run[name]) for run in runs])

    def median(name, form):
        value = np.median(over_seeds(name))
        return format(value, form) if np.isfinite(value) else "none"

    def counts(name):
        return " : ".join(median(f"{name}_{whose}", ".0f") for whose in ("model", "data"))

    deficit = np.median(np.abs(1 - over_seeds("energy_model") / over_seeds("energy_data")))
    return {
        "K, L": f"{models[0].n_clusters}, {models[0].order}",
        "Lags up to": f"{models[0].max_lag}",
        "Autocorrelation error (worst seed)": (
            f"{median('member_error', '.2g')} ({over_seeds('member_error').max():.2g})"
        ),
        "Median over 7 paths of seed 0's clusters": (
            f"{np.median(models[0].validation_['member_error'][:7]):.2g}"
        ),
        "*with the authors' program*": published["program"],
        "Error at L = 1": median("first_order_error", ".2g"),
        "Error of the Markov chain": median("markov_chain_error", ".2g"),
        "Error between the record's halves": median("halves_error", ".2g"),
        "Error of R(0)": f"{100 * deficit:.1f} %",
        "*paper's error of R(0)*": published.get("energy", ""),
        "Fluctuation resolved": f"{100 * np.median(over_seeds('resolved_share')):.1f} %",
        "*paper's fluctuation resolved*": published.get("resolved", ""),
        "t_L / T_0": median("time_delay_over_period", ".2g"),
        "*paper's t_L / T_0*": published["delay"],
        "Bursts, model : record": counts("bursts"),
        "Single crossings, model : record": counts("crossings"),
        "*paper's bursts*": published.get("bursts", ""),
        "Histories with one successor": median("deterministic_share", ".0%"),
        "Held-out histories known": median("known_history_share", ".0%"),
        "Seeds that replay": f"{over_seeds('replays').sum():.0f} of {len(runs)}",
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    columns = {case: column(case, facts, Path(sys.argv[1])) for case, facts in CASES.items()}
    rows = [["", *columns], ["---"] * (len(columns) + 1)]
    rows += [[name, *(cells[name] for cells in columns.values())] for name in columns["lorenz"]]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    print(table)
    page = ROOT / "docs" / "paper.md"
    before, _, after = page.read_text("utf-8").split(MARK)
    page.write_text(f"{before}{MARK}\n\n{table}\n\n{MARK}{after}", "utf-8")
