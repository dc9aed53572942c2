"""Timing, and Markdown tables."""

import math
import time

import jax


def print_table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n## {title}\n\n{body}", flush=True)


def timed(function, *arguments):
    """The result of one call, and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def fastest(function, *arguments, budget=1.0):
    """The result, and the least seconds of the calls that fit in `budget`, after a first call."""
    result, _ = timed(function, *arguments)
    times = [timed(function, *arguments)[1]]
    while sum(times) < budget:
        times.append(timed(function, *arguments)[1])
    return result, min(times)


def in_turns(*functions, turns=9, budget=0.2):
    """As `fastest` for each. They take turns, so that all meet the machine's quiet moments."""
    results, least = [timed(function)[0] for function in functions], [math.inf] * len(functions)
    for _ in range(turns):
        for index, function in enumerate(functions):
            end = time.perf_counter() + budget
            while time.perf_counter() < end:
                least[index] = min(least[index], timed(function)[1])
    return list(zip(results, least, strict=True))


def least_times(function, *arguments, calls=5):
    """The result, the least seconds of a call, and its least CPU seconds on all threads."""
    times = []
    for _ in range(calls):
        began = time.process_time()
        result, seconds = timed(function, *arguments)
        times.append((seconds, time.process_time() - began))
    return result, *map(min, zip(*times, strict=True))


def duration(seconds):
    for unit, size in [("s", 1), ("ms", 1e-3)]:
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def times(ratio):
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2g}x"
