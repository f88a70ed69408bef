"""One batch over several processes. Every process runs this script.

Under Slurm it takes no arguments. Elsewhere, give it HOST:PORT, the number of processes, and this
process's number.
"""

import sys

import jax

import jaxswitch as jsw

if sys.argv[1:]:
    jax.distributed.initialize(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
else:
    jax.distributed.initialize()

options = dict(key=jax.random.key(0), n_paths=100_000, devices=jax.devices())
estimate = jsw.expectation(lambda path: path.y, jsw.models.telomere(), 1000.0, 30.0, **options)
if jax.process_index() == 0:
    print(f"{estimate} on {jax.device_count()} devices")
