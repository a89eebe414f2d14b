"""Programs for a process of their own, each named by an argument. They print JSON."""

import hashlib
import json
import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(int(os.environ.get("CORES", os.cpu_count()))))

import jax
import numpy as np

import semistruct as ss
from semistruct.engines.native import call
from tests.engines.both_forms import native_calls
from tests.user_semiring import UnrolledLog


def scores(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("f")


def marginals(seed):
    return np.asarray(ss.TreeCRF(scores(8, 30, 30, 1) * seed).marginals())


def digests():
    """Of blocks on several threads, and of one chart that they share."""
    plans, ffi_call = [], jax.ffi.ffi_call

    def noting(*arguments):
        def run(*arrays, numbers):
            plans.append(numbers[2:4].tolist())
            return ffi_call(*arguments)(*arrays, numbers=numbers)

        return run

    jax.ffi.ffi_call, found = noting, []
    for kind, shape, semiring in [
        (ss.DependencyCRF, (21, 41, 41), ss.Log()),
        (ss.DependencyCRF, (1, 220, 220), ss.Log()),
        (ss.TreeCRF, (1, 220, 220, 1), UnrolledLog()),
        (ss.AlignmentCRF, (5, 150, 140, 3), ss.Log()),
    ]:
        run = jax.jit(jax.grad(lambda s, k=kind, own=semiring: k(s).evaluate(own).sum()))
        with call.is_checked(True):
            runs = {hashlib.sha256(np.asarray(run(scores(*shape)))).hexdigest() for _ in range(5)}
        found.append(sorted(runs))
    return {"digests": found, "plans": plans}


def company():
    """Python's threads from the very first call, a worker process, and then a rest."""
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(marginals, range(16)))
    agrees = all(np.array_equal(own, marginals(seed)) for seed, own in enumerate(together))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        agrees &= np.allclose(pool.apply(marginals, [3]), together[3], atol=1e-6)
    time.sleep(0.2)
    before = time.process_time()
    time.sleep(0.5)
    return {"agrees": bool(agrees), "busy": (time.process_time() - before) / 0.5}


def cached():
    hits = []
    jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
    run = jax.jit(lambda spans: ss.TreeCRF(spans).max_score())
    spans = np.ones((4, 4, 1), "f")
    names = native_calls(run.lower(spans).as_text())
    return {"score": float(run(spans)), "names": names, "hit": any("cache_hits" in e for e in hits)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
