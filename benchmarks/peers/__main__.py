"""jaxglob's default method beside five other global optimisers. It rewrites docs/results/peers.md."""

from collections.abc import Callable

from benchmarks.common import FIGURES
from benchmarks.contest import OURS, Record, by_problem, costs, prepare, ratio, success
from benchmarks.peers.cases import GROUPS
from benchmarks.peers.entrants import CONTEST
from benchmarks.peers.plot import plot
from benchmarks.peers.stopping import stopping
from benchmarks.peers.timing import timing
from benchmarks.publish import publish
from jaxglob.analysis import table

PAGE = "docs/results/peers.md"
FIGURE = "![Share of runs solved against the points evaluated](../figures/peers.png)"


Runs = dict[str, list[Record]]


def tables(results: dict[str, Runs]) -> dict[str, str]:
    def by_solver(cell: Callable[[Runs, str], str], solvers: list[str]) -> list[dict[str, str]]:
        return [
            {"solver": name} | {GROUPS[g]: cell(runs, name) for g, runs in results.items()}
            for name in solvers
        ]

    def size(runs: Runs, _: str) -> str:
        problems = len(dict(by_problem(runs[OURS])))
        return f"{problems} x {len(runs[OURS]) // problems}"

    everyone, peers = list(CONTEST.solvers), list(CONTEST.solvers)[1:]
    losses = []
    for group, runs in results.items():
        hits = {
            name: {p: sum(r.solved for r in each) for p, each in by_problem(runs[name])} for name in everyone
        }
        for problem, own in hits[OURS].items():
            if better := [f"{name} {hits[name][problem]}" for name in peers if hits[name][problem] > own]:
                of = len(runs[OURS]) // len(hits[OURS])
                losses.append(
                    {
                        "group": GROUPS[group],
                        "problem": problem,
                        OURS: f"{own} of {of}",
                        "peers": ", ".join(better),
                    }
                )
    return {
        "solved": table(
            by_solver(lambda runs, name: success(runs[name]), everyone) + by_solver(size, ["problems x runs"])
        ),
        "priced": table(by_solver(lambda runs, name: success(runs[name], gradient_price=3), everyone)),
        "points": table(by_solver(lambda runs, name: ratio(costs(runs[name]), costs(runs[OURS])), peers)),
        "losses": table(losses) if losses else "In these runs, none.",
        "machine": f"{FIGURE}\n\n{CONTEST.provenance()}",
    }


def main() -> None:
    parser = CONTEST.parser(__doc__)
    parser.add_argument(
        "--time", action="store_true", help="only measure the table of times; use a quiet machine"
    )
    parser.add_argument("--stopping", action="store_true", help="only measure the runs without a budget")
    options = parser.parse_args()
    prepare()
    if options.time:
        blocks = {"times": timing()}
    elif options.stopping:
        blocks = {"stopping": stopping()}
    else:
        CONTEST.run(list(options.solvers), list(options.groups))
        plot(results := CONTEST.results(), FIGURES / "peers.png")
        blocks = tables(results)
    for name, text in blocks.items():
        print(text)
        publish(PAGE, name, text)


if __name__ == "__main__":
    main()
