"""The floating-point kernels that ansätze share, and the integer plans that drive them."""
