"""The kernels that a sweep launches on a GPU, counted in the code that XLA compiles for an A100.

It needs the extra `cuda`, but no GPU. A loop whose length depends on the trees is counted apart.
"""

import argparse
import os
import re
from unittest import mock

from common import print_header, print_row

import drbart as db

A100 = """
platform_name: "CUDA"  device_description_str: "A100"  dnn_version_info {major: 9}
gpu_device_info {
  cuda_compute_capability {major: 8}  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 40000000000  memory_bandwidth: 1555000000000
}"""
NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Compiled(Exception):
    """Ends a fit with the text of its sampler."""


def compiled_text(model, data):
    import jax
    from jax.experimental.topologies import get_topology_desc

    from drbart._run import compiled as runner

    jax.devices()  # loads the plugin for CUDA
    devices = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    there = jax.NamedSharding(jax.sharding.Mesh(devices, "gpu"), jax.P())

    def compile_only(how, *arrays):
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arrays
        )
        raise Compiled(runner.BATCH.trace(*how[:2], *shapes).lower().compile().as_text())

    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch.object(runner, "compiled", lambda *how: lambda *a: compile_only(how, *a)),
    ):
        try:
            model.fit(data, num_warmup=0, num_samples=1, device="gpu", progress=False)
        except Compiled as done:
            return str(done)


def in_a_sweep(text):
    """Those of fixed number, and those in one turn of every loop of open length."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def loops(name):
        return re.findall(r" while\(.*body=%([\w.-]+)(?:.*known_trip_count\D+(\d+))?", bodies[name])

    def count(name):
        operations = re.findall(r"^.*? = .*? ([a-z][\w-]*)\(", bodies[name], re.M)
        fixed, open_ended = sum(own not in {"while", *NO_LAUNCH} for own in operations), 0
        for body, turns in loops(name):
            own, more = count(body)
            fixed += own * int(turns or 0)
            open_ended += more * int(turns) if turns else own + more
        return fixed, open_ended

    # The entry loops over draws, and each draw over its sweeps.
    ((draw, _),) = loops(re.search(r"^ENTRY %(\S+)", text, re.M)[1])
    ((sweep, _),) = loops(draw)
    return count(sweep)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    options = parser.parse_args()
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    print_header("preset", "rows", "kernels in a sweep", "more, for a turn of each open loop")
    for preset in "adaptive", "paper":
        for rows in options.rows:
            data = db.datasets.PaperSimulation(irrelevant=9).sample(rows, seed=0)
            counts = in_a_sweep(compiled_text(db.DRBART(response="y", preset=preset), data))
            print_row(preset, f"{rows:,}", *(f"{count:,}" for count in counts))


if __name__ == "__main__":
    main()
