"""Loop nests for a CPU: written as LLVM's text, compiled once, and called through XLA's FFI."""
