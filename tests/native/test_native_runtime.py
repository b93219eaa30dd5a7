"""Lanes, threads, memory, interrupts and caches: all that lies round the generated arithmetic."""

import gc
import re
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from natively import assert_alike, check, natively, needs_native

import jaxstep
from jaxstep._native import host, registry

pytestmark = needs_native

TIMES = np.linspace(0, 3, 11, dtype="float32")


def misfit(p, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) + jnp.sin(p[2]) - y) ** 2)


def fits(count):
    """Runs of very different lengths, some of which fail at once."""
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(count, 3)) * 10 ** rng.uniform(-1, 1, (count, 1))
    starts[::7, 0] = np.nan
    data = 2 * np.exp(-TIMES) + 0.1 * rng.normal(size=(count, len(TIMES)))
    return starts.astype("float32"), data.astype("float32")


def solve_all(starts, data):
    def solve(x0, y):
        return jaxstep.solve(misfit, x0, args=(y,), compiler="native")

    return jax.jit(jax.vmap(solve))(starts, data)


def in_a_new_process(program, *arguments):
    head = "import sys, jax, jax.numpy as jnp, numpy as np, jaxstep\n"
    command = [sys.executable, "-c", head + textwrap.dedent(program), *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@pytest.mark.slow
def test_a_result_does_not_depend_on_its_lane_its_neighbours_or_the_threads(monkeypatch):
    starts, data = fits(1500)
    results = solve_all(starts, data)
    assert np.ptp(results.evaluations) > 50 and 0.5 < np.mean(results.success) < 0.9
    for threads, count in (1, 1499), (5, 700), (2, 1):
        monkeypatch.setattr(host, "count_threads", lambda threads=threads: threads)
        # Nothing else would make JAX lower the batch again.
        chosen = np.random.default_rng(count).permutation(len(starts))[:count]
        expected = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], results)
        assert_alike(solve_all(starts[chosen], data[chosen]), expected)


@pytest.mark.sweep
@pytest.mark.parametrize("rows", [30, 20_000], ids=["in lanes", "one by one"])
def test_what_is_kept_of_the_data_is_of_this_call_and_this_run(rows):
    def f(x, common, own):
        return jnp.mean((x - jnp.log(common) - jnp.mean(jnp.sqrt(own))) ** 2)

    rng = np.random.default_rng(0)
    for _ in range(2):
        common, own = rng.uniform(1, 9, rows), rng.uniform(1, 9, (70, 1)) * np.ones(rows)
        options = {"args": (common, own), "args_axes": (None, 0), "compiler": "native"}
        expected = np.log(common).mean() + np.sqrt(own[:, 0])
        np.testing.assert_allclose(
            jaxstep.solve_batch(f, np.zeros(70), **options).x, expected, 1e-4
        )


@pytest.mark.slow
def test_calls_from_several_threads_at_once():
    starts, data = fits(200)
    together = threading.Barrier(4)

    def solve_often(k):
        together.wait()
        return [solve_all(np.roll(starts, k, 0), np.roll(data, k, 0)).x for _ in range(2)]

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(solve_often, range(4)))
    for k, repeats in enumerate(answers):
        assert_alike([np.roll(x, -k, 0) for x in repeats], answers[0])


@pytest.mark.parametrize("runs", [(), (3,)], ids=["alone", "batch"])
def test_data_far_larger_than_a_stack(runs):
    def function(data):
        centred = jnp.sqrt(data) - jnp.mean(jnp.sqrt(data))
        return jnp.sum(centred[::-1] * centred)

    data = np.broadcast_to(np.tile(np.float32([1, 9]), 2**21), (*runs, 2**22))
    np.testing.assert_array_equal(
        jnp.vectorize(jax.jit(natively(function)), signature="(n)->()")(data), -(2**22)
    )


@pytest.mark.slow
def test_no_access_strays_past_the_end_of_an_array():
    """Each array ends where a page that may not be read begins."""
    program = """
        import ctypes, mmap
        sys.path.insert(0, sys.argv[1])
        from natively import natively

        def guarded(array):
            memory = mmap.mmap(-1, 2 * mmap.PAGESIZE)
            view = np.frombuffer(memory, array.dtype, array.size, mmap.PAGESIZE - array.nbytes)
            view[:] = array.ravel()
            end = ctypes.c_void_p(view.ctypes.data + array.nbytes)
            assert ctypes.CDLL(None).mprotect(end, mmap.PAGESIZE, 0) == 0
            adopted = jax.dlpack.from_dlpack(view.reshape(array.shape), copy=False)
            assert adopted.unsafe_buffer_pointer() == view.ctypes.data
            return adopted

        def function(a, i):
            return a @ a[0], a.sum(0), a[:, 1:] + 1, a.T, a[i], a[i, i], a.at[i].add(1)

        a, i = np.ones((16, 21), "float32"), np.arange(-8, 8, dtype="int32") * 9999
        for axes in None, (None, 0):
            both = [jax.vmap(f, axes) if axes else f for f in (natively(function), function)]
            found, expected = (jax.jit(f)(guarded(a), guarded(i)) for f in both)
            assert all(map(np.array_equal, found, expected))
    """
    in_a_new_process(program, __file__.rpartition("/")[0])


def test_a_threads_memory_holds_neither_the_batch_nor_its_shared_data(monkeypatch):
    sizes, compile_function = [], host.compile_function

    def noting_sizes(text, *options, **more):
        sizes.extend(map(int, re.findall(r"@malloc\(i64 (\d+)", text)))
        return compile_function(text, *options, **more)

    def solve(x0, table):
        return jaxstep.solve(lambda x: misfit(x, table[jnp.argmax(x)]), x0, compiler="native")

    monkeypatch.setattr(host, "compile_function", noting_sizes)
    shapes = (jax.ShapeDtypeStruct((10**6, n), "float32") for n in (3, len(TIMES)))
    jax.jit(jax.vmap(solve, (0, None))).lower(*shapes)
    assert 0 < max(sizes) < 10**6


def test_a_long_chain_of_operations_is_cut_short_of_the_limit_on_recursion():
    def function(a):
        for k in range(600):
            a = a[::-1] if k < 300 else jnp.where(a > k % 5, a - 2, a + 3)
        return a

    check(function, np.float32(np.arange(22).reshape(2, 11)))


@pytest.mark.slow
def test_code_is_freed_with_its_function_but_not_while_it_may_run():
    def shifted(k):
        return jax.jit(natively(lambda x: x + k))

    gc.collect()
    before, kept = registry.count_kernels(), shifted(0.25)
    assert kept(1.0) == 1.25
    # Behind this, each call is still waiting to run when its function is dropped.
    slow = jax.jit(lambda x: jax.lax.fori_loop(0, 10**7, lambda _, x: jnp.cos(x), x) * 0)(1.0)
    sums = [shifted(k + 0.5)(slow) for k in range(4) if gc.collect() >= 0]
    assert sums == [0.5, 1.5, 2.5, 3.5]
    gc.collect()
    assert registry.count_kernels() == before + 1
    assert kept(2.0) == 2.25


@pytest.mark.slow
def test_the_persistent_cache_pairs_each_program_with_its_own_code(tmp_path):
    program = """
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        for count in map(int, sys.argv[2:]):
            # A shape tells the programs apart, since a number would become an argument.
            f = lambda x: (x - jnp.ones(count).sum()) ** 2
            result = jaxstep.solve(f, np.float32(0), compiler="native")
            print(round(float(result.x)))
        print(sum(event.endswith("cache_hits") for event in events))
    """
    assert in_a_new_process(program, tmp_path, "1", "2").split() == ["1", "2", "0"]
    *answers, hits = in_a_new_process(program, tmp_path, "3", "2", "1").split()
    assert answers == ["3", "2", "1"] and int(hits) >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "jaxstep.solve(f, starts[0], **endless)",
        "jaxstep.solve_batch(f, starts, **endless)",
        # With more than a little to do beside the solve, XLA may run it on a thread of its own.
        "jaxstep.solve_batch(f, starts, frozen=np.arange(150) < 3, **endless)",
        "jax.jit(jax.vmap(lambda x: jaxstep.solve(f, jnp.sin(x), **endless)))(starts)",
        "ThreadPoolExecutor().submit(lambda: jaxstep.solve(f, starts[0], **endless)).result()",
    ],
)
def test_ctrl_c_ends_a_solve_and_frees_the_cores(call):
    program = f"""
        import os, signal, threading, time
        from concurrent.futures import ThreadPoolExecutor
        from jaxstep._native.registry import count_kernels

        def f(x):
            return jnp.sum(x**2)

        def interrupt_once_it_runs():
            while not any(compiled):
                time.sleep(0.05)
            time.sleep(2)
            os.kill(os.getpid(), signal.SIGINT)

        # At this pace one run takes minutes, and a batch takes hours.
        crawl = jaxstep.methods.lipschitz_known(lipschitz=1e9, safeguard=False)
        endless = dict(method=crawl, gtol=0.0, max_iterations=2**31 - 1, compiler="native")
        jax.config.update("jax_enable_x64", True)
        starts, compiled = jnp.ones((999, 150)), []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compiled.append("backend_compile" in event and count_kernels())
        )
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt_once_it_runs).start()
        try:
            jax.block_until_ready({call})
        except KeyboardInterrupt:
            time.sleep(1)
            used = time.process_time()
            time.sleep(0.5)
            print(time.process_time() - used < 0.1, jaxstep.solve(jnp.cosh, 1.0).success)
    """
    assert in_a_new_process(program).split() == ["True", "True"]


@pytest.mark.slow
def test_a_program_with_its_own_handler_of_ctrl_c_keeps_its_solve():
    program = """
        import os, signal, threading, time

        heard = []
        signal.signal(signal.SIGINT, lambda *_: heard.append(1))
        crawl = jaxstep.methods.lipschitz_known(lipschitz=1e9, safeguard=False)
        jax.config.update("jax_enable_x64", True)

        def run(steps):
            options = dict(method=crawl, gtol=0.0, max_iterations=steps, compiler="native")
            return jaxstep.solve(lambda x: jnp.sum(x**2), np.ones(5000), **options).iterations

        def interrupt_often():
            while True:
                time.sleep(0.05)
                os.kill(os.getpid(), signal.SIGINT)

        threading.Thread(target=interrupt_often, daemon=True).start()
        print(run(300_000), bool(heard), flush=True)
        os._exit(0)
    """
    assert in_a_new_process(program).split() == ["300000", "True"]
