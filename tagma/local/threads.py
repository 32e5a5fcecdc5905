"""The environment that holds a child process to one BLAS thread."""

# There are as many children as cores, or more. One thread also gives the bits that the memory transport does.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
