"""The projection on the simulator's sensitivities, and the GPyTorch kernels that are built on it."""
