"""Choose the number of atoms and the kernel, and measure stability. Each takes several fits."""
