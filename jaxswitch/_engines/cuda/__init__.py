"""The CUDA target: one kernel with a path in each thread, and its state in registers.

LLVM writes the kernel as PTX, XLA launches it, and NVIDIA's driver assembles it for the card. So
it needs nothing beyond `jax[cuda]` and llvmlite.

| Stage | Modules |
|---|---|
| The loop over paths | `kernel`, `work_queue`, `main_loop` |
| Optimisation | `uniform`, `passes` |
| Code generation | `ptx` |
| Running, under `jit` and directly | `custom_call`, `batch`, `mailbox`, `self_test` |
"""
