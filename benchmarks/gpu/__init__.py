"""`make gpu-check`, which counts kernels with no GPU present, and `make gpu-bench`."""
