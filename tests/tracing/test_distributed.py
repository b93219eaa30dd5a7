"""One solve, sharded over two real processes that talk on the loopback address alone."""

import functools
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxstep

LOOPBACK = "127.0.0.1"
TARGET = np.linspace(-1, 1, 256)


def coupled(x, target):
    return jnp.sum(jnp.cosh(x - target) * (2 + target)) + jnp.sum(x * target) ** 2 / 100


def run(x0, target):
    return jaxstep.solve(coupled, x0, args=(target,), gtol=1e-8)


def work(port, number, path):
    from jaxlib import _jax

    # Gloo would listen on whatever the host's name resolves to, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=LOOPBACK
    )
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        coordinator_address=f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=number,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=300,
        heartbeat_timeout_seconds=300,
        shutdown_timeout_seconds=300,
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        partition_index=0,
    )
    sharding = NamedSharding(jax.make_mesh((2,), ("d",)), PartitionSpec("d"))
    x0, target = (
        jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)
        for whole in (np.zeros(256), TARGET)
    )
    result = run(x0, target)
    (part,) = result.x.addressable_shards
    np.savez(path, x=part.data, value=result.value, status=result.status, steps=result.iterations)
    jax.distributed.shutdown()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Gloo's address is pinned for Linux only.")
def test_two_processes_match_one(float64, tmp_path):
    with socket.socket() as spare:
        spare.bind((LOOPBACK, 0))
        port = spare.getsockname()[1]
    # A proxy would take the coordinator's traffic off the loopback address.
    environment = {name: text for name, text in os.environ.items() if "_proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    paths = [tmp_path / f"{number}.npz" for number in range(2)]
    workers = [
        subprocess.Popen([sys.executable, __file__, str(port), str(number), path], env=environment)
        for number, path in enumerate(paths)
    ]
    try:
        expected = run(np.zeros(256), TARGET)
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for path, half in zip(paths, np.split(np.asarray(expected.x), 2), strict=True):
        with np.load(path) as found:
            assert found["status"] == expected.status == jaxstep.Status.CONVERGED
            assert found["steps"] == expected.iterations
            np.testing.assert_allclose(found["x"], half, atol=1e-9)
            np.testing.assert_allclose(found["value"], expected.value, rtol=1e-13)


if __name__ == "__main__":
    work(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
