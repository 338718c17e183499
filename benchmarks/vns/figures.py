"""The paper's performance profiles."""

from matplotlib.figure import Figure

from benchmarks.common import FIGURES
from benchmarks.vns.runs import PUBLISHED, Measured
from benchmarks.vns.tables import RIVALS, VARIANTS
from jaxglob.analysis import performance_profile, plot_profile


def draw_profiles(measured: Measured) -> None:
    ours, table2, table4 = measured["VNS"], PUBLISHED["table2"], PUBLISHED["table4"]
    common = [name for name, row in table2.items() if all(rival in row for rival in RIVALS)]
    small = [name for name, row in table2.items() if "VNSb" in row]
    panels = {
        f"To the end, {len(common)} problems": {
            "jaxglob's VNS": [ours[name].nfev for name in common],
            "paper's VNS": [table2[name]["VNS"] for name in common],
            **{rival: [table2[name][rival] for name in common] for rival in RIVALS},
        },
        f"To the first hit, {len(table4)} problems": {
            "jaxglob's VNS": [ours[name].to_hit for name in table4],
            "paper's VNS": [row["VNS"] for row in table4.values()],
            "GVNS": [row["GVNS"] for row in table4.values()],
        },
        f"Variants of jaxglob's VNS, {len(small)} problems": {
            variant: [measured[variant][name].nfev for name in small] for variant in VARIANTS
        },
    }
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for ax, (title, costs) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        plot_profile(performance_profile(costs), ax=ax).set_title(title)
    figure.savefig(FIGURES / "vns_profiles.png", dpi=90)
