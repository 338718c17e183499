"""Two global searches, as plain calls."""

import time

import jax

from jaxglob import suites

jax.config.update("jax_enable_x64", True)


def show(title: str, problem: suites.Problem, method: str) -> bool:
    """Run the method to its own end, without telling it the minimum."""
    started = time.perf_counter()
    result = jax.device_get(problem.minimize(method=method))
    print(
        f"{title}\n"
        f"  value        {result.fun:.6f}  (known minimum {problem.f_star:.6f})\n"
        f"  evaluations  {result.nfev:,}  ({result.njev:,} with a gradient)\n"
        f"  time         {time.perf_counter() - started:.1f} s, compilation included"
    )
    return bool(result.fun <= problem.target)


if __name__ == "__main__":
    found = [
        show("13 Lennard-Jones atoms from random starts, default method", suites.lennard_jones(13), "auto"),
        show("Ackley in 100-D from [-10, 10]^100, HiCS", suites.get("ackley", 100), "hics"),
    ]
    raise SystemExit(0 if all(found) else "A search missed the global minimum.")
