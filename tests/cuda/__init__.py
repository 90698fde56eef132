"""The CUDA back end, on the emulated driver."""
