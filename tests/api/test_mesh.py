"""`multistart` over several devices and processes, against the result on one device.

The devices must be set up before JAX starts, so this file also runs as each of those programs.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import minimaxix as mx

PROBLEM = mx.problems.get("su_p2", 3)
STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 3))  # a prime, which no mesh divides


def summary(result):
    solutions = result.solutions
    return {"x": solutions.x, "status": solutions.status, "best": result.best.value}


def run_programs(folder, *argument_lists):
    outputs = [folder / f"{index}.npz" for index in range(len(argument_lists))]
    commands = zip(outputs, argument_lists, strict=True)
    processes = [subprocess.Popen([sys.executable, __file__, out, *a]) for out, a in commands]
    try:
        assert [process.wait(200) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    wanted = summary(mx.multistart(PROBLEM.fun, STARTS, **PROBLEM.options))
    for output in outputs:
        with np.load(output) as saved:
            for name, value in wanted.items():
                np.testing.assert_allclose(saved[name], value, atol=1e-7)
            np.testing.assert_allclose(saved["jitted"], wanted["x"], atol=1e-7)


@pytest.mark.slow
def test_four_devices(tmp_path):
    run_programs(tmp_path, [])


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_programs(tmp_path, [address, "0"], [address, "1"])


def program(output, address=None, process_id=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    if address:
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(process_id),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((2, 2), ("hosts", "cores"))
    solve = lambda s: mx.multistart(PROBLEM.fun, s, mesh=mesh, batch_size=4, **PROBLEM.options)
    np.savez(output, **summary(solve(STARTS)), jitted=jax.jit(solve)(STARTS).solutions.x)


if __name__ == "__main__":
    program(*sys.argv[1:])
