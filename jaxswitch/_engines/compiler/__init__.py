"""A compiler from a jaxpr to a graph of scalar operations, and from that graph to LLVM IR.

It knows nothing of SDEs, and nothing of a target beyond its `graph.Traits`. The packages `cpu` and
`cuda` wrap the translated program in a loop over many independent inputs, here called paths.

| Stage | Modules |
|---|---|
| The intermediate representation | `opcodes`, `graph`, `values`, `memory` |
| Arrays, taken apart into scalars | `tensors` |
| A rule for each of JAX's primitives | `translate`, `rules`, `maths` |
| Rewriting | `passes` |
| Code generation | `llvm_ir`, `llvm` |
"""
