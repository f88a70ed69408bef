"""The native engine: a path's jaxpr as one LLVM kernel, with paths in its vector lanes."""
