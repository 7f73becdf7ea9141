"""Plain torch kernels. They run on any device, and the others are tested against them."""
