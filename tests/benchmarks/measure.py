"""Clocks, memory meters and the rows of the report."""

import time

import numpy as np


def race(contenders, rounds=5):
    """Return each contender's best time and its answer; they take turns, to share any noise."""
    times, answers = dict.fromkeys(contenders, np.inf), {}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.15)  # lets the previous contender's threads stop spinning
            spent = 0.0
            while spent < 0.1:
                start = time.perf_counter()
                answers[name] = run()
                took = time.perf_counter() - start
                times[name], spent = min(times[name], took), spent + took
    return times, answers


def agree(ours, theirs, tolerance):
    """Stop the run unless two answers agree, relative to the largest entry."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def row(work, ours, against="", figure=""):
    """Print one row of a Markdown table."""
    print(f"| {work} | {ours} | {against} | {figure} |", flush=True)


def seconds(value):
    return f"{value:.2f} s" if round(value, 3) >= 1 else f"{value * 1000:.3g} ms"


def faster(work, times, peer):
    """Report how many times faster we are than a peer."""
    if times["skics"] > times[peer]:
        slower(work, times, peer)
        return
    ratio, against = times[peer] / times["skics"], f"{peer}, {seconds(times[peer])}"
    row(work, seconds(times["skics"]), against, f"{ratio:.1f}x faster")


def slower(work, times, peer, ours="skics"):
    """Report our time as a multiple of another."""
    ratio, against = times[ours] / times[peer], f"{peer}, {seconds(times[peer])}"
    row(work, seconds(times[ours]), against, f"{ratio:.2f}x its time")
