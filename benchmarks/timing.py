"""Times several pieces of work side by side. Benchmarks report the ratios, which vary less than the times."""

import os
import platform
import statistics
import subprocess
import sys
import time


def cpu_time():
    """Of this process and of the children that it has waited for."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def chosen_clock():
    """Wall time, or with `--cpu` on the command line CPU time, which a busy machine disturbs less."""
    return cpu_time if "--cpu" in sys.argv else time.perf_counter


def timed(work, clock=time.perf_counter):
    """The seconds that one call takes, and its result."""
    start = clock()
    result = work()
    return clock() - start, result


def side_by_side(works, rounds, *, warm_up=1, clock=time.perf_counter):
    """The median seconds of each of a dict of functions. They take turns, so a change of load touches all alike."""
    seconds = {name: [] for name in works}
    for _ in range(warm_up + rounds):
        for name, work in works.items():
            seconds[name].append(timed(work, clock)[0])
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}


def process(*command):
    """A function that runs a whole command, and fails if the command does."""
    return lambda: subprocess.run([str(part) for part in command], check=True, capture_output=True)


def machine():
    return f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}, Python {platform.python_version()}"
