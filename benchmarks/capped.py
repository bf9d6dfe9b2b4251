"""Run one library in a process of its own, under caps on time and memory."""

import dataclasses
import gc
import multiprocessing
import time
import warnings
from dataclasses import dataclass

import numpy as np
import psutil
from measuring import fastest

_WARM_UP_SECONDS = 300


@dataclass(frozen=True)
class Outcome:
    """``peak`` is the process's largest resident size in bytes, imports included, sampled every 10 ms."""

    mean: np.ndarray | None = None
    seconds: float = np.nan
    peak: float = np.nan
    failure: str = ""


def _serve(connection, run, warm_ups):
    warnings.simplefilter("ignore")  # The distance shows what a warning about convergence would.
    for task, options in warm_ups:
        # Another length scale, so that compiled code is kept but no table for the timed kernel.
        run(dataclasses.replace(task, length=1.1 * task.length), **options)
    connection.send(None)
    while True:
        task, options = connection.recv()
        try:
            outcome = Outcome(*fastest(lambda: run(task, **options), 3, budget=0.5))  # noqa: B023
        except Exception as error:
            outcome = Outcome(failure=f"{type(error).__name__}: {str(error).partition(chr(10))[0][:150]}")
        gc.collect()
        connection.send(outcome)


class Worker:
    """A process that calls ``run(task, **options)``. It starts on demand and is replaced after a failure.

    Each new process first runs the (task, options) pairs of ``warm_ups``, untimed.
    """

    def __init__(self, run, warm_ups, memory):
        self._run, self._warm_ups, self._memory = run, warm_ups, memory
        self._process = None

    def __call__(self, task, options, seconds):
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._run, self._warm_ups), daemon=True)
            self._process.start()
            theirs.close()
            if failed := self._wait(_WARM_UP_SECONDS):
                self.close()
                return Outcome(failure=f"in the warm-up, {failed.failure}")
        self._connection.send((task, options))
        outcome = self._wait(seconds)
        if outcome.failure:
            self.close()
        return outcome

    def _wait(self, seconds):
        deadline, peak = time.perf_counter() + seconds, 0
        try:
            process = psutil.Process(self._process.pid)
            while True:
                peak = max(peak, process.memory_info().rss)
                if peak > self._memory:
                    return Outcome(failure=f"over {self._memory / 1e9:g} GB")
                if self._connection.poll(0.01):
                    outcome = self._connection.recv()
                    return outcome and dataclasses.replace(outcome, peak=peak)
                if time.perf_counter() > deadline:
                    return Outcome(failure=f"over {seconds:g} s")
        except (EOFError, ConnectionError, psutil.NoSuchProcess):
            return Outcome(failure="the process died")

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None
